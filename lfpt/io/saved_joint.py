"""A joint posterior as one netCDF file, and back. Each item's group is laid out as a saved fit is."""

import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from lfpt.io.arviz_groups import stored_groups
from lfpt.io.saved_file import posterior_from_tree, read_tree, saved_groups, write_groups
from lfpt.posterior.draws import labelled_draws
from lfpt.posterior.joint_draws import JointPosterior
from lfpt.runtime.snapshot import Snapshot

# The root's attribute that lists the items, and that tells such a file from a fit's.
ITEMS = "lfpt_items"


def write_joint(posterior: JointPosterior, path: Path) -> None:
    """Save it. A failure leaves any earlier file as it was."""
    groups = {"/": xr.Dataset(), "posterior": labelled_draws(posterior.shared, posterior.shared_part)}
    for place, each in enumerate(posterior.items.values()):
        own = saved_groups(each)
        groups["/"].attrs["lfpt_format"] = own["/"].attrs["lfpt_format"]
        groups |= {f"item_{place}/{name}".rstrip("/"): group for name, group in own.items()}
    groups["/"].attrs[ITEMS] = json.dumps(list(posterior.items))
    if posterior.snapshot:
        groups["sampler_state"] = xr.Dataset({"archive": ("byte", posterior.snapshot.to_bytes())})
    write_groups(groups, path)


def is_joint_file(path: Path) -> bool:
    """Whether it says that it is one. Whoever reads it names any damage."""
    with suppress(Exception), xr.open_dataset(path, engine="h5netcdf") as root:
        return ITEMS in root.attrs
    return False


def read_joint(path: Path) -> JointPosterior:
    """Load it. Nothing in the file is run."""
    return read_tree(path, _from_tree)


def joint_groups(posterior: JointPosterior) -> dict[str, xr.Dataset]:
    """For ArviZ: the shared draws with each item's, whose names and dimensions begin with its name."""
    parts: dict[str, list[xr.Dataset]] = {name: [] for name in ("posterior", "sample_stats", "observed_data")}
    parts["posterior"].append(labelled_draws(posterior.shared, posterior.shared_part))
    for item, each in posterior.items.items():
        own = stored_groups(each)
        for name, found in parts.items():
            names = {*own[name].variables, *own[name].dims} - {"chain", "draw", "subject"}
            found.append(own[name].rename({x: f"{item}: {x}" for x in names}))
    return {name: xr.merge(found, combine_attrs="drop_conflicts") for name, found in parts.items()}


def _from_tree(tree: xr.DataTree) -> JointPosterior:
    names, state = json.loads(tree.attrs[ITEMS]), tree.children.get("sampler_state")
    items = {name: posterior_from_tree(tree.children[f"item_{j}"], None) for j, name in enumerate(names)}
    kept, group = JointPosterior(items, {}).shared_part.quantities, tree.children["posterior"].to_dataset()
    shared: dict[str, np.ndarray] = {name: group[name].to_numpy() for name in kept}
    snapshot = None if state is None else Snapshot.from_bytes(state["archive"].to_numpy())
    return JointPosterior(items, shared, snapshot)
