# From the project's root:  docker build --file docker/Dockerfile --target cpu --tag rtfmri:cpu .
# --target cuda gives the image for NVIDIA cards. --build-arg EXTRAS=jpeg,lsl adds extras to either.
FROM python:3.11-slim-bookworm AS base
ARG EXTRAS=""
ENV PATH=/opt/rtfmri/bin:$PATH \
    NUMBA_CACHE_DIR=/var/cache/rtfmri/numba \
    MPLCONFIGDIR=/var/cache/rtfmri/matplotlib \
    CUPY_CACHE_DIR=/var/cache/rtfmri/cupy \
    PIP_NO_CACHE_DIR=1 \
    PYTHONUNBUFFERED=1
COPY pyproject.toml constraints.txt README.md /usr/src/rtfmri/
COPY rtfmri /usr/src/rtfmri/rtfmri
COPY calibration /usr/src/rtfmri/calibration
COPY bci_apps /usr/src/rtfmri/bci_apps
COPY simulator /usr/src/rtfmri/simulator
# The doctor compiles the kernels. The folders are open to all, since any user ID may be given.
RUN python -m venv /opt/rtfmri \
    && pip install --constraint /usr/src/rtfmri/constraints.txt "/usr/src/rtfmri${EXTRAS:+[$EXTRAS]}" \
    && rtfmri doctor --device cpu \
    && mkdir -p /data/export /data/recordings \
    && chmod -R a+rwX /data /var/cache/rtfmri
WORKDIR /data
EXPOSE 5570 5571 5572
ENTRYPOINT ["rtfmri"]
CMD ["--help"]

# pip brings the CUDA libraries, and NVIDIA's container toolkit brings the host's driver.
FROM base AS cuda
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
RUN pip install --constraint /usr/src/rtfmri/constraints.txt "/usr/src/rtfmri[cuda12]"
USER 1000:1000

FROM base AS cpu
USER 1000:1000
