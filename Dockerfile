# On Linux, torch's wheel brings the CUDA libraries, so the host needs only its NVIDIA driver.
# Without a GPU the same image runs on the CPU.
FROM python:3.11-slim-bookworm

COPY constraints.txt /opt/ccm/
RUN python -m pip install --no-cache-dir $(grep '^torch==' /opt/ccm/constraints.txt)

COPY pyproject.toml README.md /opt/ccm/
COPY ccm_torch /opt/ccm/ccm_torch
RUN python -m pip install --no-cache-dir --constraint /opt/ccm/constraints.txt '/opt/ccm[reference,cluster]'

RUN useradd --create-home --uid 1000 ccm && install --directory --owner ccm /data
USER ccm
WORKDIR /data

# Matplotlib needs a writable cache under any --user.
ENV MPLCONFIGDIR=/tmp/matplotlib \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
ENTRYPOINT ["ccm"]
CMD ["--help"]
