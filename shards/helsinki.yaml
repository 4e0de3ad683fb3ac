source: helsinki
dataset: helsinki
notch: 50
montage: double-banana
