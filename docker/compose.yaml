name: sirf-hmc

x-image: &image
  image: sirf-hmc
  platform: linux/amd64
  build:
    context: ..
    dockerfile: docker/Dockerfile

services:
  jupyter:
    <<: *image
    ports:
      - "127.0.0.1:8888:8888"
    volumes:
      - work:/home/jovyan/work

  test:
    <<: *image
    profiles: [test]
    working_dir: /opt/sirf_hmc
    command: [python, -m, pytest]

volumes:
  work:
