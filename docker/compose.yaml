# docker compose --file docker/compose.yaml up     A server, and the virtual subject scanned once.
# docs/install.md explains the variables, and how to watch a real scanner's folder.
name: rtfmri

x-rtfmri: &rtfmri
  build:
    context: ..
    dockerfile: docker/Dockerfile
    target: cpu
  user: ${RTFMRI_USER:-1000:1000}
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  server:
    <<: *rtfmri
    command: [serve, --study, /study/study.toml, --watch, /data/export, --out, /data/recordings]
    environment:
      - RTFMRI_DASHBOARD_TOKEN
    ports:
      - 127.0.0.1:5570:5570
      - 127.0.0.1:5571:5571
      - 127.0.0.1:5572:5572
    volumes:
      - ${RTFMRI_STUDY:-./study}:/study:ro
      - ${RTFMRI_EXPORT:-export}:/data/export:ro
      - ${RTFMRI_RECORDINGS:-recordings}:/data/recordings
    # A server that was killed carries on with its run. One that is stopped first finishes its files.
    restart: on-failure:3
    stop_grace_period: 30s
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - "import rtfmri; c = rtfmri.Client(); s = c.status(); c.close(); assert s['state'] != 'starting'"
      interval: 10s
      start_period: 3m

  simulator:
    <<: *rtfmri
    command: [simulate, --to, /data/export]
    volumes:
      - ${RTFMRI_EXPORT:-export}:/data/export
    network_mode: none
    depends_on:
      server:
        condition: service_healthy

volumes:
  export:
  recordings:
