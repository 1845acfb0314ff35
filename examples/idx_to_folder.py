"""Fashion-MNIST's training images as PNG files, in a folder for each class:

    python examples/idx_to_folder.py /usr/share/datasets/fashion-mnist fashion

The data is by Xiao, Rasul and Vollgraf (2017), and is Debian's package dataset-fashion-mnist.
"""

import gzip
import sys
from pathlib import Path

import numpy as np
from PIL import Image

CLASSES = ["t-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "boot"]


def main(source, target):
    def values(name, header):
        return np.frombuffer(gzip.decompress(Path(source, name).read_bytes()), np.uint8, offset=header)

    images = values("train-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28)
    for number, (image, label) in enumerate(zip(images, values("train-labels-idx1-ubyte.gz", 8), strict=True)):
        (folder := Path(target, CLASSES[label])).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number:05d}.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
