# Give this as a second --file, after compose.yaml, to compute on an NVIDIA card.
services:
  server:
    build:
      target: cuda
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]
