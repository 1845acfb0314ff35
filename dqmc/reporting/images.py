"""Figures of samples that are images or other fields, of their moments, and of vorticity forecasts."""

import math
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

Arrays = dict[str, np.ndarray]

GRID_COLUMNS, MAX_GRID_WIDTH = 16, 2048
# The usual black and white of a colour image, and how far a sampler that does not clip may overshoot them.
COLOUR_RANGES = ((0.0, 1.0, 0.05), (-1.0, 1.0, 0.1), (0.0, 255.0, 0.5))
# Values that all stay below this are some other field, and no image in bytes.
DIMMEST_BYTE = 32
# A field that is more oblong than this is no picture, and would be a sliver with square pixels.
MAX_ASPECT = 16
MAX_CHANNELS = 4
# Masked values, and the gaps between samples, must not pass for bright ones.
GREYS = colormaps["gray"].with_extremes(bad="lightsteelblue")
TITLES = {"field_mean": "mean", "field_spread": "spread", "field_error": "standard error of the mean"}


class Colours(NamedTuple):
    """The values of black and of white in a colour image."""

    black: float
    white: float

    @classmethod
    def of(cls, samples: np.ndarray) -> "Colours | None":
        """None unless the samples (n, ...) have the shape and the range of colour images."""
        shape = _squeezed(samples).shape[1:]
        if len(shape) != 3 or shape[0] != 3 or np.isnan(samples).any():
            return None
        low, high = np.quantile(samples, [0.02, 0.98])
        for black, white, slack in COLOUR_RANGES:
            if black - slack <= low and high <= white + slack and (white == 1 or high > DIMMEST_BYTE):
                return cls(black, white)
        return None

    def pictures(self, fields: np.ndarray) -> np.ndarray:
        """(n, height, width, 3), from 0 to 1."""
        scaled = (_squeezed(fields) - self.black) / (self.white - self.black)
        return np.moveaxis(scaled.clip(0, 1), 1, -1)


def _squeezed(fields: np.ndarray) -> np.ndarray:
    """Fields (n, ...) without axes of length 1, and with any channels first."""
    fields = fields.reshape(len(fields), *[size for size in fields.shape[1:] if size > 1] or [1])
    has_channels_last = fields.ndim == 4 and fields.shape[3] <= MAX_CHANNELS and fields.shape[3] < fields.shape[1]
    return np.moveaxis(fields, 3, 1) if has_channels_last else fields


def _first_slices(fields: np.ndarray) -> np.ndarray:
    """Of fields (n, ...): their last two axes."""
    fields = _squeezed(fields)
    return fields.reshape(len(fields), -1, *fields.shape[-2:])[:, 0] if fields.ndim > 3 else fields


def show(panel: Any, picture: np.ndarray, pixels: tuple[int, ...], **colouring: Any) -> Any:
    panel.set(xticks=[], yticks=[])
    aspect = "equal" if max(pixels) <= MAX_ASPECT * min(pixels) else "auto"
    return panel.imshow(picture, aspect=aspect, interpolation="nearest", **colouring)


def _sheet(pictures: np.ndarray) -> np.ndarray:
    """Pictures (n, height, width, ...) side by side in rows, with NaN between them."""
    count, width = len(pictures), pictures.shape[2]
    columns = min(count, GRID_COLUMNS, max(MAX_GRID_WIDTH // width, 4))
    gap = max(width // 16, 1)
    padding = [(0, -count % columns), (0, gap), (0, gap), *[(0, 0)] * (pictures.ndim - 3)]
    tiles = np.pad(pictures.astype(float), padding, constant_values=np.nan)
    rows = [np.concatenate(list(row), axis=1) for row in np.split(tiles, len(tiles) // columns)]
    return np.concatenate(rows)[:-gap, :-gap]


def sample_grid(samples: dict[str, np.ndarray]) -> Figure:
    """The first samples of each method, in the order drawn."""
    figure = Figure(layout="constrained")
    heights = []
    for (label, own), panel in zip(samples.items(), figure.subplots(len(samples), squeeze=False)[:, 0], strict=True):
        colours, shown = Colours.of(own), _first_slices(own)
        is_whole = colours is not None or shown.size == own.size
        panel.set_title(label if is_whole else f"{label} (first slice of {own.shape[1:]})", fontsize=10)
        if shown.ndim == 2:
            panel.plot(shown.T, linewidth=0.7)
            heights.append(2.0)
            continue
        pictures = shown if colours is None else colours.pictures(own)
        sheet = _sheet(pictures)
        if colours is None:
            low, high = np.nanquantile(shown, [0.01, 0.99])
            show(panel, sheet, pictures.shape[1:3], cmap=GREYS, vmin=low, vmax=high)
        else:
            show(panel, np.nan_to_num(sheet, nan=1.0), pictures.shape[1:3])
        panel.set_frame_on(False)
        heights.append(min(max(9 * sheet.shape[0] / sheet.shape[1], 0.6), 6))
    figure.set_size_inches(9, sum(heights) + 0.4 * len(heights))
    return figure


def moments(arrays: dict[str, Arrays]) -> Figure:
    """Each method's mean, spread and standard error of the mean.

    Of a colour image, the last two are root mean squares over the colours. Of other fields, the first slice shows.
    """
    keys = [key for key in TITLES if all(key in content for content in arrays.values())]
    figure = Figure(figsize=(3.0 * len(keys) + 0.4, 2.5 * len(arrays) + 0.9), layout="constrained")
    panels, contents = figure.subplots(len(arrays), len(keys), squeeze=False), list(arrays.values())
    colours = _colours_of(contents)
    for column, key in zip(panels.T, keys, strict=True):
        shown = [_picture(content[key], colours, is_mean=key == "field_mean") for content in contents]
        low = min(np.nanmin(field) for field in shown) if key == "field_mean" else 0
        high = max(np.nanmax(field) for field in shown)
        scale = None
        for panel, field in zip(column, shown, strict=True):
            if field.ndim == 1:
                panel.plot(field, linewidth=1)
                panel.update_datalim([(0, low), (0, high)])
            elif field.ndim == 2:
                scale = show(panel, field, field.shape, vmin=low, vmax=high)
            else:
                show(panel, field, field.shape[:2])
        if scale is not None:
            figure.colorbar(scale, ax=column, location="bottom", pad=0.03)
        column[0].set_title(TITLES[key])
    if colours is None and _squeezed(contents[0]["field_mean"][None]).ndim > 3:
        figure.suptitle(f"The first slice of {contents[0]['field_mean'].shape}", fontsize=10)
    for panel, label in zip(panels[:, 0], arrays, strict=True):
        panel.set_ylabel(label.replace(" ", "\n"), fontsize=9)
    return figure


def _colours_of(contents: list[Arrays]) -> Colours | None:
    """Only if all methods have colour images of one kind. Without samples, the mean and the spread give the range."""

    def typical(content: Arrays) -> np.ndarray:
        mean, spread = content["field_mean"], content["field_spread"]
        return content.get("field_samples", np.stack([mean - spread / 2, mean + spread / 2]))

    found = {Colours.of(typical(content)) for content in contents}
    return found.pop() if len(found) == 1 else None


def _picture(field: np.ndarray, colours: Colours | None, is_mean: bool) -> np.ndarray:
    if colours is None:
        return _first_slices(field[None])[0]
    if is_mean:
        return colours.pictures(field[None])[0]
    return np.sqrt(np.square(_squeezed(field[None])[0]).mean(0))


# Figures of vorticity forecasts.

# The characters of a row's label that fit beside a field, of three in a row.
LABEL_WIDTH = 20
SHOWN = "Context {}, of median difficulty; first replicate. Dots are sensors; x across, y up."


def _field_grid(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    width = 9.3 / columns
    # The layout leaves too little room for a second colour bar's label.
    figure = Figure(figsize=(10.5, 0.52 * width * rows + 0.6), layout=ConstrainedLayoutEngine(rect=(0, 0, 0.985, 1)))
    figure.suptitle(title, fontsize=10)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _draw(panel: Any, field: np.ndarray, limit: float, signed: bool = True) -> Any:
    nx, ny = field.shape
    dx, dy = 2 * math.pi / nx, math.pi / ny
    colours = {"cmap": "RdBu_r", "vmin": -limit} if signed else {"cmap": "viridis", "vmin": 0}
    panel.set(xticks=[], yticks=[])
    extent = (-dx / 2, (nx - 0.5) * dx, -dy / 2, (ny - 0.5) * dy)
    return panel.imshow(field.T, origin="lower", extent=extent, vmax=limit, **colours)


def _mark_sensors(panel: Any, content: Arrays) -> None:
    nx, ny = content["truth"].shape[1:]
    x, y = content["sensors"].T
    panel.scatter(x * 2 * math.pi / nx, y * math.pi / ny, s=2, color="black", linewidths=0)


def _limit(fields: list[np.ndarray]) -> float:
    return float(np.quantile(np.abs(fields), 0.999)) or 1.0


def snapshots(arrays: dict[str, Arrays], context: int, absolute: bool = False) -> Figure:
    """The truth, the ensemble means and their signed or `absolute` errors at the first, middle and last lead."""
    first = next(iter(arrays.values()))
    truth, count = first["truth"], len(arrays)
    figure, panels = _field_grid(1 + 2 * count, 3, SHOWN.format(context))
    errors = {label: content["mean"] - truth for label, content in arrays.items()}
    rows = [("truth", truth), *((f"mean\n{label}", content["mean"]) for label, content in arrays.items())]
    rows += [(f"error\n{label}", np.abs(error) if absolute else error) for label, error in errors.items()]
    limits = float(np.abs(truth).max()), _limit([fields for _, fields in rows[count + 1 :]])
    images = {}
    for row, (label, fields) in enumerate(rows):
        panels[row, 0].set_ylabel("\n".join(fill(part, LABEL_WIDTH) for part in label.splitlines()), fontsize=9)
        for panel, lead in zip(panels[row], (0, len(truth) // 2, -1), strict=True):
            images[row > count] = _draw(panel, fields[lead], limits[row > count], signed=row <= count or not absolute)
            if row == 0:
                panel.set_title(f"forecast lead {first['leads'][lead]:g}", fontsize=11)
                _mark_sensors(panel, first)
    figure.colorbar(images[False], ax=panels[: count + 1], label="vorticity", aspect=12 * (count + 1))
    label, ends = ("absolute error of the mean", "max") if absolute else ("mean minus truth", "both")
    figure.colorbar(images[True], ax=panels[count + 1 :], label=label, aspect=12 * count, extend=ends)
    return figure


def uncertainty(arrays: dict[str, Arrays], context: int) -> Figure:
    """At the first lead: the truth, and each method's mean, spread and standard deviation of the absolute error."""
    first = next(iter(arrays.values()))
    figure, panels = _field_grid(len(arrays), 4, f"The first lead. {SHOWN.format(context)}")
    limit = float(np.abs(first["truth"][0]).max())
    spread_limit = _limit([content["spread"][0] for content in arrays.values()])
    for row, (label, content) in zip(panels, arrays.items(), strict=True):
        row[0].set_ylabel(fill(label, LABEL_WIDTH * 3 // 4), fontsize=9)
        signed = [_draw(panel, content[name][0], limit) for panel, name in zip(row, ("truth", "mean"), strict=False)]
        _mark_sensors(row[0], content)
        names = ("spread", "error_deviation")
        positive = [
            _draw(panel, content[name][0], spread_limit, False) for panel, name in zip(row[2:], names, strict=True)
        ]
    titles = ("truth and sensors", "ensemble mean", "ensemble spread", "standard deviation\nof the absolute error")
    for panel, title in zip(panels[0], titles, strict=True):
        panel.set_title(title, fontsize=11)
    shape: dict[str, Any] = {"aspect": 12 * len(arrays), "pad": 0.02}
    figure.colorbar(signed[0], ax=panels[:, :2], label="vorticity", **shape)
    figure.colorbar(positive[0], ax=panels[:, 2:], label="standard deviation", extend="max", **shape)
    return figure
