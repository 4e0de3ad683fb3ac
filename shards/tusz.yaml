source: tusz
dataset: tusz
notch: 60
montage: tcp
