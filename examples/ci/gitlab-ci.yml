# Save as .gitlab-ci.yml, with run.sh as ci/run.sh and the application in app/. Set the variables
# RUNCOMPSS_DOCKER_WHEEL (the URL of a wheel of this project for Linux on amd64), SWARM_MANAGER,
# SWARM_CA, SWARM_CERT and SWARM_KEY. The job needs no Docker engine.
compss:
  image: python:3-slim
  variables:
    RUN_NAME: job-$CI_JOB_ID
    IMAGE: $CI_REGISTRY_IMAGE
    REGISTRY_USER: $CI_REGISTRY_USER
    REGISTRY_PASSWORD: $CI_REGISTRY_PASSWORD
  script:
    - pip install "$RUNCOMPSS_DOCKER_WHEEL"
    # The registry's clean-up goes by an image's date, which would otherwise be its base's.
    - SOURCE_DATE_EPOCH=$(date +%s) ci/run.sh app wordcount.py
  artifacts:
    when: always
    paths: [results]
