"""Redraws the diagrams in docs/images. Run it as ``python docs/draw_images.py``."""

from pathlib import Path

import markovrel as mr
from markovrel import catalog

VARIANTS = {
    "load_sharing_embedded": ("load_sharing", {"embedded": True}),
    "load_sharing_automatic": ("load_sharing", {"direction": "LR", "color": False}),
    "abnormal_weather_shaded": ("abnormal_weather", {"shade": True}),
}


def main() -> None:
    folder = Path(__file__).parent / "images"
    pictures = {name: (name, {}) for name in catalog.names()} | VARIANTS
    for stem, (name, options) in pictures.items():
        print(mr.draw(catalog.load(name), folder / f"{stem}.png", **options))


if __name__ == "__main__":
    main()
