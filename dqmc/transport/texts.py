"""Batches of tokens. A language model stops once all its texts have ended, so its batches differ in length."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad

from dqmc.errors import DqmcError

RAGGED = (
    "The model's samples changed their shape between batches. Give them one shape: for texts that end early, pad them "
    "to the greatest length."
)


def are_texts(samples: Tensor) -> bool:
    """Whether these are integers (n, ..., length)."""
    return samples.ndim > 1 and not samples.is_floating_point()


def common_prefixes(*batches: Tensor) -> list[Tensor]:
    """Texts, cut to the length of the shortest batch. Other samples stay as they are."""
    if not all(map(are_texts, batches)):
        return list(batches)
    length = min(batch.shape[-1] for batch in batches)
    return [batch[..., :length] for batch in batches]


def padding_after(alone: Tensor, in_batch: Tensor) -> int | None:
    """The padding token, from one text made `alone` (1, ..., length) and the same text, longer, as it was `in_batch`.

    None if the batch added nothing to it, or more than one kind of token.
    """
    if not are_texts(alone):
        return None
    suffix = in_batch[..., alone.shape[-1] :].cpu().unique()
    return int(suffix) if len(suffix) == 1 else None


def padded_alike(batches: Sequence[Tensor], padding: int | None) -> list[Tensor]:
    """Batches (n, ..., length), all padded to the greatest length. Any other difference in shape is an error."""
    shapes = {batch.shape[1:] for batch in batches}
    if len(shapes) == 1:
        return list(batches)
    shapes_without_length = {shape[:-1] for shape in shapes}
    if padding is None or len(shapes_without_length) > 1:
        raise DqmcError(RAGGED)
    length = max(batch.shape[-1] for batch in batches)
    return [pad(batch, (0, length - batch.shape[-1]), value=padding) for batch in batches]
