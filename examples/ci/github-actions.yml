# Save as .github/workflows/compss.yml, with run.sh as ci/run.sh and the application in app/.
# Set the variables RUNCOMPSS_DOCKER_WHEEL (the URL of a wheel of this project for Linux on amd64)
# and SWARM_MANAGER, and the three SWARM_ secrets.
name: COMPSs
on: push
jobs:
  run:
    runs-on: ubuntu-latest
    permissions: { contents: read, packages: write }
    steps:
      - uses: actions/checkout@v4
      - run: pipx install "$WHEEL"
        env: { WHEEL: "${{ vars.RUNCOMPSS_DOCKER_WHEEL }}" }
      # Image names are lower case, and repository names need not be.
      - run: IMAGE="ghcr.io/${GITHUB_REPOSITORY,,}" exec ci/run.sh app wordcount.py
        env:
          RUN_NAME: ${{ github.job }}-${{ github.run_number }}
          SWARM_MANAGER: ${{ vars.SWARM_MANAGER }}
          SWARM_CA: ${{ secrets.SWARM_CA }}
          SWARM_CERT: ${{ secrets.SWARM_CERT }}
          SWARM_KEY: ${{ secrets.SWARM_KEY }}
          REGISTRY_USER: ${{ github.actor }}
          REGISTRY_PASSWORD: ${{ secrets.GITHUB_TOKEN }}
      - uses: actions/upload-artifact@v4
        if: always()
        with: { name: results, path: results, include-hidden-files: true }
