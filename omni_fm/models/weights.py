"""Read and write tensors in safetensors files, a format that can hold no code."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from omni_fm.digests import digest_values
from omni_fm.extension.errors import InputError
from omni_fm.storage import DamagedFile, atomic
from omni_fm.tables.text import require_content


def write_tensors(path: Path, tensors: Mapping[str, Tensor], about: str = "") -> None:
    """Write tensors, with the text ``about`` in the file's header."""
    # Copies, because safetensors refuses tensors that share memory, as tied weights do.
    copies = {
        key: value.detach().to("cpu", copy=True).contiguous() for key, value in tensors.items()
    }
    with atomic(path) as temporary:
        temporary.write_bytes(save(copies, {"omni_fm": about} if about else {"format": "pt"}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], str]:
    """Return the tensors, and the text that was written with them."""
    require_content(path)
    try:
        with safe_open(path, "pt") as file:
            keys = file.keys()
            tensors = {key: file.get_tensor(key).clone() for key in keys}
            return tensors, (file.metadata() or {}).get("omni_fm", "")
    except SafetensorError as error:
        raise DamagedFile(f"{path} is damaged ({error}). Copy it again.") from None


def weights_fingerprint(network: nn.Module) -> str:
    """Return a short hash of a network's parameters and buffers."""
    arrays = (tensor.cpu().numpy() for tensor in network.state_dict().values())
    return digest_values(*arrays).removeprefix("sha256:")


@contextmanager
def no_larger_than(tensors: Mapping[str, Tensor], where: object) -> Iterator[None]:
    """Raise an error if a network built in this ``with`` block is far larger than ``tensors``.

    This stops a wrong config before its network fills the memory. ``where`` names the file of the
    tensors in the message.
    """
    # The margin allows for tied weights, and for layers that a network builds and then drops.
    n_values_left = 2 * sum(tensor.numel() for tensor in tensors.values()) + 10**7

    def count(module: nn.Module, name: str, parameter: nn.Parameter) -> None:
        nonlocal n_values_left
        n_values_left -= parameter.numel()
        if n_values_left < 0:
            raise InputError(
                f"The config describes a far larger network than {where} holds. "
                "Use the files that were saved together."
            )

    with nn.modules.module.register_module_parameter_registration_hook(count):
        yield
