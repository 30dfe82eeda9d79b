# Save as .gitlab-ci.yml, with run.sh as ci/run.sh and the application in app/. Set the variables
# RUNCOMPSS_DOCKER_GIT (this project's git URL), SWARM_MANAGER, SWARM_CA, SWARM_CERT and SWARM_KEY.
# The job needs no Docker engine.
compss:
  image: rust:1
  variables:
    IMAGE: $CI_REGISTRY_IMAGE
    REGISTRY_USER: $CI_REGISTRY_USER
    REGISTRY_PASSWORD: $CI_REGISTRY_PASSWORD
  script:
    - cargo install --locked --git "$RUNCOMPSS_DOCKER_GIT"
    - ci/run.sh app wordcount.py
  artifacts:
    when: always
    paths: [results]
