# The stack that every run starts from. Flags, then overrides, are laid over it.
# The image, the commands, the labels and the agent are filled in for each run.
version: "3.9"
services:
  master:
    <<: &container
      user: "0:0"
      init: true
      entrypoint: [sh, /runcompss-docker/launch.sh]
      stop_signal: SIGTERM
      # Swarm gives a container no name on the network until the image's own check has passed.
      healthcheck: { disable: true }
      secrets:
        - { source: ssh_key, target: /runcompss-docker/ssh_key, mode: 256 } # 0400
    deploy:
      <<: &service
        replicas: 1
        # Virtual IPs need IPVS in the kernel, and COMPSs needs each worker's own address anyway.
        endpoint_mode: dnsrr
      # The application runs once.
      restart_policy: { condition: none }
    hostname: master
    # Time to send the results through the log when Swarm takes the master away.
    stop_grace_period: 600s
    # The log holds the only copy of the output, so the engine's default may not rotate it.
    logging:
      driver: local
      options: { max-size: 10000g, max-file: "1", compress: "false", mode: blocking }
    networks:
      default: { aliases: [] }
    configs:
      - { source: launch.sh, target: /runcompss-docker/launch.sh }
      - { source: project.xml, target: /runcompss-docker/project.xml }
      - { source: resources.xml, target: /runcompss-docker/resources.xml }
  worker:
    <<: *container
    deploy:
      <<: *service
      # A lost worker comes back under its name. One that follows its master exits 0, and does not.
      restart_policy: { condition: on-failure, delay: 1s, max_attempts: 3 }
    hostname: "worker{{.Task.Slot}}"
    stop_grace_period: 2s
    logging:
      driver: local
      options: {}
    networks:
      # An application can find every worker with one look-up of this name.
      default: { aliases: [compss-workers] }
    configs:
      - { source: launch.sh, target: /runcompss-docker/launch.sh }
networks:
  default:
    driver: overlay
configs:
  launch.sh: { file: ./launch.sh }
  project.xml: { file: ./project.xml }
  resources.xml: { file: ./resources.xml }
secrets:
  ssh_key: { file: ./ssh_key }
