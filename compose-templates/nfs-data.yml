# An NFS export at /data in every container. COMPSs is told that it is shared, so it does not
# copy files under /data between workers.
#
#   NFS_SERVER=10.0.0.5 NFS_EXPORT=/export/data runcompss-docker --compose-override=nfs-data.yml ...
services:
  master:
    volumes: ["data:/data"]
  worker:
    volumes: ["data:/data"]
volumes:
  data:
    x-compss-shared: true
    driver_opts:
      type: nfs
      o: "addr=${NFS_SERVER:?the address of the NFS server},nfsvers=4,rw"
      device: ":${NFS_EXPORT:?the exported directory}"
