source: cuk-imhans
dataset: cuk-imhans
notch: 50
