schema_version: 1
kernel: psf.csv
Regularizer: colour-tv
max-steps: 1
smooth: 1.5
noise: 2e-2
whiten: yes
region: [4, 2, 32, 24]
format: tif
beta:
