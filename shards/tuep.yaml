source: tuep
dataset: tuep
notch: 60
montage: tcp
