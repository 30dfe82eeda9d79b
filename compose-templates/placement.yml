# Keeps the workers off the managers, and spreads them evenly over the nodes' "zone" labels.
services:
  worker:
    deploy:
      placement:
        constraints: ["node.role == worker"]
        preferences:
          - spread: node.labels.zone
