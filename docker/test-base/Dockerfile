# The test base image, built by ./build. Its runcompss is a stand-in: there is no COMPSs here.
ARG DEBIAN
FROM $DEBIAN
COPY stand-in /opt/COMPSs/stand-in
# Every test of --requirements would compile all of the base's Python. json is left for those tests to look at.
RUN python3 -m compileall -qq -j0 -o0 -o1 --hardlink-dupes -x /json/ /usr/lib/python3.11 /usr/lib/python3/dist-packages
# Like the official image, it ships a key that opens its own sshd.
RUN mkdir -p /opt/COMPSs/Runtime/scripts/user /opt/COMPSs/Runtime/adaptors/nio /run/sshd \
    && ln -s /opt/COMPSs/stand-in/runcompss /opt/COMPSs/Runtime/scripts/user/runcompss \
    && python3 -m compileall -q /opt/COMPSs/stand-in \
    && ssh-keygen -q -t rsa -N '' -f /root/.ssh/id_rsa \
    && cp /root/.ssh/id_rsa.pub /root/.ssh/authorized_keys
ENV COMPSS_HOME=/opt/COMPSs/
CMD ["/usr/sbin/sshd", "-D"]
