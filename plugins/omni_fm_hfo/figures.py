"""Draw the figures that the HFO VAE and the adapter SS2LD add to a report.

They follow Figures 1 and 2 of Zhang et al. (2025). An event's image is its Morlet time-frequency
image, and its latents are the means that the VAE's encoder gives for that image. Every argument
named ``latents`` has the shape (events, latents).
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.decomposition import PCA
from torch import Tensor

from omni_fm.extension import Examples
from omni_fm_hfo.networks import Decoder, HfoEncoder

CaptionedFigure = tuple[str, str, Figure]  # the title, the caption and the figure

ACTIVE_VARIANCE = 0.01  # A latent is in use if its variance is above this (Burda et al., 2016).
_EVENTS_SHOWN = 10
_LATENTS_SHOWN = 5
_TRAVERSAL_STEPS = 9
_BATCH_SIZE = 256
_PAGE_WIDTH = 9.5  # inches
_COLOURS = np.array(["#9aa3ad", "#2a9d6f", "#e07b1a"])  # noise, physiological, pathological


@torch.no_grad()
def compute_latents(encoder: HfoEncoder, examples: Examples) -> Tensor:
    """Return the latents' means for all windows, of shape (events, latents)."""
    n_events = len(examples)
    means = []
    for positions in np.split(np.arange(n_events), range(_BATCH_SIZE, n_events, _BATCH_SIZE)):
        mean, _ = encoder.posterior(_read_images(encoder, examples, positions))
        means.append(mean)
    return torch.cat(means)


@torch.no_grad()
def plot_reconstructions(
    encoder: HfoEncoder, decoder: Decoder, examples: Examples, latents: Tensor
) -> CaptionedFigure:
    """Draw the first events above their reconstructions, and count the latents in use."""
    images = _read_images(encoder, examples, np.arange(min(_EVENTS_SHOWN, len(examples))))
    rows = torch.stack([images, decoder(latents[: len(images)])])
    n_active = int((latents.var(dim=0, correction=0) > ACTIVE_VARIANCE).sum())
    caption = (
        f"{_describe_axes(encoder)} Over {len(latents):,} events, the means of {n_active} of the "
        f"{encoder.dim} latents have a variance above {ACTIVE_VARIANCE}."
    )
    if not n_active:
        caption += " The latents have collapsed. Train for longer, or raise objective.scale."
    return "Reconstructions", caption, _plot_image_grid(rows, ["event", "rebuilt"])


def plot_cluster_map(
    latents: Tensor, event_kinds: np.ndarray, kind_names: Sequence[str]
) -> CaptionedFigure:
    """Draw the events' principal components. ``event_kinds`` are indices into ``kind_names``."""
    figure = Figure(figsize=(_PAGE_WIDTH, 4))
    axes = figure.add_subplot(xlabel="first component", ylabel="second component")
    _scatter_components(axes, latents, _COLOURS[event_kinds], size=10)
    for kind, name in enumerate(kind_names):
        label = f"{name} ({sum(event_kinds == kind):,})"
        axes.plot([], [], "o", color=_COLOURS[kind], label=label)  # only for the legend
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    caption = (
        "The principal components of the latents, coloured by the clusters that were found in the "
        "training subjects. Noise is only a name for the half that the VAE reconstructs worse, and "
        "may contain normal HFOs."
    )
    return "The cluster map", caption, figure


@torch.no_grad()
def plot_latent_effects(
    encoder: HfoEncoder, decoder: Decoder, classify: Callable[[Tensor], Tensor], latents: Tensor
) -> Iterator[CaptionedFigure]:
    """Draw how the latents that vary most affect the image, and how they affect the predictions.

    ``classify`` turns latents into the logits of two classes, of which the second is pathological.
    """
    predictions = classify(latents).argmax(dim=1)
    shown_latents = latents.var(dim=0).argsort(descending=True)[:_LATENTS_SHOWN].tolist()
    yield _plot_traversals(encoder, decoder, latents, predictions, shown_latents)
    yield _plot_knock_outs(classify, latents, predictions, shown_latents)


def _plot_traversals(
    encoder: HfoEncoder,
    decoder: Decoder,
    latents: Tensor,
    predictions: Tensor,
    shown_latents: list[int],
) -> CaptionedFigure:
    """Decode a typical event while one latent at a time goes through its range."""
    if predictions.any():
        start = latents[predictions == 1].mean(dim=0)
        start_events = "pathological events"
    else:
        start = latents.mean(dim=0)
        start_events = "events"
    lowest, highest = latents.quantile(latents.new_tensor([0.001, 0.999]), dim=0).tolist()
    rows = []
    for latent in shown_latents:
        traversal = start.repeat(_TRAVERSAL_STEPS, 1)
        traversal[:, latent] = torch.linspace(lowest[latent], highest[latent], _TRAVERSAL_STEPS)
        rows.append(decoder(traversal))
    caption = (
        f"Each row starts from the mean of the {start_events}, and moves one of the latents that "
        f"vary most from its 0.1st to its 99.9th percentile. {_describe_axes(encoder)}"
    )
    row_names = [f"latent {latent + 1}" for latent in shown_latents]
    return "Latent traversals", caption, _plot_image_grid(torch.stack(rows), row_names)


def _plot_knock_outs(
    classify: Callable[[Tensor], Tensor],
    latents: Tensor,
    predictions: Tensor,
    shown_latents: list[int],
) -> CaptionedFigure:
    """Set one latent at a time to zero, and count the predictions that change."""
    figure = Figure(figsize=(_PAGE_WIDTH, 2.1))
    colours = _COLOURS[1 + predictions.cpu().numpy()]  # The 1 skips the colour of noise.
    for axes, latent in zip(figure.subplots(1, len(shown_latents)), shown_latents, strict=True):
        knocked_out = latents.clone()
        knocked_out[:, latent] = 0
        changed_fraction = (classify(knocked_out).argmax(dim=1) != predictions).float().mean()
        _scatter_components(axes, knocked_out, colours, size=3)
        axes.set_title(f"without {latent + 1}: {changed_fraction:.0%} change", fontsize=9)
    caption = (
        "The principal components with one latent set to zero, and the fraction of predictions "
        "that then change. Orange events are those that the model calls pathological when it has "
        "all latents. The more the colours mix, the more the model relies on that latent."
    )
    return "Knock-outs", caption, figure


def _read_images(encoder: HfoEncoder, examples: Examples, positions: np.ndarray) -> Tensor:
    signals, _ = examples.read(positions)
    return encoder.image(torch.tensor(signals, device=next(encoder.parameters()).device))


def _describe_axes(encoder: HfoEncoder) -> str:
    low, high = encoder.morlet.rates[[0, -1]] * encoder.sfreq  # from cycles per sample to Hz
    seconds = min(encoder.options.crop, (encoder.needs.samples or 0) / encoder.sfreq)
    return (
        f"Each image is {1000 * seconds:.0f} ms wide, and runs from {low:g} Hz at the bottom to "
        f"{high:g} Hz at the top."
    )


def _scatter_components(axes: Axes, latents: Tensor, colours: np.ndarray, size: float) -> None:
    with np.errstate(invalid="ignore"):  # Collapsed latents have no variance to explain.
        x, y = PCA(2).fit_transform(latents.cpu().numpy()).T
    axes.scatter(x, y, size, colours, lw=0, rasterized=True)
    axes.set(xticks=[], yticks=[])


def _plot_image_grid(images: Tensor, row_names: Sequence[str]) -> Figure:
    """Draw images of shape (rows, columns, 1, frequencies, times)."""
    n_rows, n_columns = images.shape[:2]
    height = 0.1 + 9.3 * n_rows / max(n_columns, _TRAVERSAL_STEPS)  # for about square panels
    figure = Figure(figsize=(_PAGE_WIDTH, height))
    panels = figure.subplots(n_rows, n_columns, squeeze=False)
    brightened = images.sqrt().cpu().numpy()  # The square root makes faint parts visible.
    for name, row_panels, row_images in zip(row_names, panels, brightened, strict=True):
        row_panels[0].set_ylabel(name)
        for axes, image in zip(row_panels, row_images, strict=True):
            axes.imshow(image[0], "magma", vmin=0, vmax=1, origin="lower", interpolation="none")
            axes.set(xticks=[], yticks=[], frame_on=False)
    return figure
