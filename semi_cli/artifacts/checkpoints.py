"""The tensors in a checkpoint that another program wrote. Nothing is unpickled."""

import pickle
import shlex
import warnings
from collections.abc import Mapping
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor
from torch.torch_version import TorchVersion

from semi_cli.artifacts.sequences import INDEX_SUFFIX, weights_file
from semi_cli.errors import InputError
from semi_cli.files.documents import MANIFEST_LIMIT, read_document
from semi_cli.files.text import GIB, shown, too_large

CHECKPOINT_LIMIT = 16 * GIB

_CONTAINERS = ("module_state_dict", "state_dict", "model_state_dict", "model")
"""Where Opacus, Lightning and hand-written training loops keep the weights."""
_CONVERTER = (
    "import sys, torch, safetensors.torch as s; "
    "c = torch.load(sys.argv[1], map_location='cpu', weights_only=False); "
    f"c = next((c[k] for k in {_CONTAINERS} if isinstance(c, dict) and k in c), c); "
    "c = c.state_dict() if hasattr(c, 'state_dict') else c; "
    "s.save_file({k: v.contiguous().clone() for k, v in c.items() if torch.is_tensor(v)}, sys.argv[2])"
)


def read_checkpoint(path: Path) -> dict[str, Tensor]:
    """Return the model's tensors in a file, an index of shards, or a folder that holds one checkpoint."""
    path = weights_file(path)
    return _shards(path) if path.name.lower().endswith(INDEX_SUFFIX) else _file(path)


def _shards(index: Path) -> dict[str, Tensor]:
    document = read_document(index, MANIFEST_LIMIT)
    places = document.get("weight_map") if isinstance(document, dict) else None
    if not isinstance(places, dict) or not all(isinstance(name, str) for name in places.values()):
        raise InputError(f"{index} has no weight_map of tensors and their files. Save the model again.")
    tensors: dict[str, Tensor] = {}
    for name in sorted(set(places.values())):
        if Path(name).name != name or not name.isprintable():
            raise InputError(f"{index} names the shard {shown(name)}. Shards must lie beside their index.")
        tensors |= {
            key: tensor for key, tensor in _file(index.parent / name).items() if places.get(key) == name
        }
    if missing := sorted(places.keys() - tensors.keys()):
        raise InputError(
            f"{index} puts {shown(missing[0])} in {shown(places[missing[0]])}, which does not hold it. "
            "Save the model again."
        )
    return tensors


def _file(path: Path) -> dict[str, Tensor]:
    try:
        if not path.is_file():
            raise InputError(f"{path} does not exist, or is not a file. Check the path.")
        if path.stat().st_size > CHECKPOINT_LIMIT:
            raise too_large(path, CHECKPOINT_LIMIT)
        with path.open("rb") as file:
            start = file.read(32)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its rights.") from None
    if start[4:9] == b"\0\0\0\0{":
        try:
            return load_file(path)
        except SafetensorError:
            raise _damaged(path) from None
    if start.startswith((b"PK\x03\x04", b"\x80")):
        return _weights_in(_torch_file(path), path)
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer. Fetch the file itself with `git lfs pull`.")
    raise InputError(f"{path} is neither a safetensors file nor a torch file. Name a checkpoint.")


def _torch_file(path: Path) -> object:
    if TorchVersion(torch.__version__) < "2.6":
        raise InputError(
            f"{path} is a torch file, and torch {torch.__version__} can be made to run code from one. "
            "Upgrade to torch 2.6 or later, or use safetensors."
        )
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged file fails in many ways
        if not isinstance(error, pickle.UnpicklingError) and "TorchScript" not in str(error):
            raise _damaged(path) from None
    files = shlex.join(str(name) for name in (path.absolute(), path.absolute().with_suffix(".safetensors")))
    raise InputError(
        f"{path} holds Python objects, and unpickling them could run code. If you trust the file, convert it "
        f'where its classes can be imported:\n  python -c "{_CONVERTER}" {files}'
    )


def _weights_in(content: object, path: Path) -> dict[str, Tensor]:
    if isinstance(content, Mapping):
        inner = (content[key] for key in _CONTAINERS if isinstance(content.get(key), Mapping))
        state = next(inner, content)
        if tensors := {str(key): value for key, value in state.items() if isinstance(value, Tensor)}:
            return tensors
    raise InputError(
        f"{path} holds no model weights. Save model.state_dict(), alone or under one of the keys "
        f"{', '.join(_CONTAINERS)}."
    )


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged or incomplete. Copy or save it again.")
