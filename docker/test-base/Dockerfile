# The test base image, built by ./build. Its runcompss is a stand-in: there is no COMPSs here.
ARG DEBIAN
FROM $DEBIAN
COPY stand-in /opt/COMPSs/stand-in
# Like the official image, it ships a key that opens its own sshd.
RUN mkdir -p /opt/COMPSs/Runtime/scripts/user /opt/COMPSs/Runtime/adaptors/nio /run/sshd \
    && ln -s /opt/COMPSs/stand-in/runcompss /opt/COMPSs/Runtime/scripts/user/runcompss \
    && python3 -m compileall -q /opt/COMPSs/stand-in \
    && ssh-keygen -q -t rsa -N '' -f /root/.ssh/id_rsa \
    && cp /root/.ssh/id_rsa.pub /root/.ssh/authorized_keys
ENV COMPSS_HOME=/opt/COMPSs/
CMD ["/usr/sbin/sshd", "-D"]
