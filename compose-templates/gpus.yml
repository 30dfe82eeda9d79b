# GPUs for each worker: one, or $GPUS. COMPSs is told of a GPU processor with as many units.
# The nodes must advertise them ("node-generic-resources": ["gpu=GPU-..."] in daemon.json);
# set GPU_KIND if yours have another name, such as NVIDIA-GPU.
services:
  worker:
    deploy:
      resources:
        reservations:
          generic_resources:
            - discrete_resource_spec:
                kind: ${GPU_KIND:-gpu}
                value: ${GPUS:-1}
