# JupyterLab with the notebooks, for a GPU workstation or a CPU. See docs/scaling.md.
FROM python:3.11-slim

# Triton builds its launcher with a C compiler. PyTorch's wheels bring the CUDA libraries.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*

ARG TORCH=torch
RUN python -m venv /opt/metamss && /opt/metamss/bin/pip install --no-cache-dir $TORCH
COPY pyproject.toml README.md LICENSE /src/
COPY metamss_torch /src/metamss_torch
RUN /opt/metamss/bin/pip install --no-cache-dir '/src[notebooks]'

RUN useradd --create-home engineer
USER engineer
COPY --chown=engineer notebooks /home/engineer/notebooks
COPY --chown=engineer examples /home/engineer/examples
WORKDIR /home/engineer/notebooks
ENV PATH=/opt/metamss/bin:$PATH

# Jupyter prints a random login token, unless JUPYTER_TOKEN sets one.
EXPOSE 8888
CMD ["jupyter", "lab", "--ip=0.0.0.0", "--port=8888", "--no-browser"]
