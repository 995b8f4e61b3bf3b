"""A posterior as one netCDF file, and back. The format is described in docs/reference/file-format.md."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import h5netcdf
import jax
import numpy as np
import pandas as pd
import xarray as xr

from lfpt._util import large_arrays
from lfpt._util.messages import DataError
from lfpt._util.writing import PatientFile, replacing
from lfpt.data.clusters import Clusters
from lfpt.data.editing.edits import Edits
from lfpt.data.formats.source import Dialect
from lfpt.data.origin import Origin
from lfpt.data.panel import Panel
from lfpt.data.parsing.times import Clock
from lfpt.io.arviz_groups import stored_groups
from lfpt.io.saved_design import describe_design, design_arrays, saved_design
from lfpt.models.distributions import Prior
from lfpt.models.kernel_choice import Absent, is_built_in, parse_kernel
from lfpt.models.kernels import Kernel, psi_matrix
from lfpt.models.model import build_model
from lfpt.posterior.draws import Posterior, Settings
from lfpt.runtime.interrupts import uninterrupted
from lfpt.runtime.snapshot import Snapshot

FORMAT_VERSION = 8
Built = TypeVar("Built")


def write_posterior(posterior: Posterior, path: Path) -> None:
    """Save a posterior. A failure leaves any earlier file as it was."""
    write_groups(saved_groups(posterior), path)


def saved_groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    """All that a file holds of a posterior, by group. The root, "/", has its description."""
    panel, model = posterior.panel, posterior.model
    if build_model(panel, **model.keywords).with_kernel(posterior.kernel) != model:
        raise DataError("A file holds a model's keywords, and this model has a part that no keyword gives.")
    description = {
        "columns": panel.columns,
        "levels": panel.levels,
        "absorbing": panel.absorbing,
        "clusters": panel.clusters and _describe_clusters(panel.clusters),
        "clock": asdict(panel.clock),
        "origin": panel.origin and asdict(panel.origin.clock),
        "missing": panel.missing,
        "dialect": asdict(panel.dialect),
        "edits": asdict(panel.edits),
        "notes": panel.notes,
        "model": model.keywords,
        "kernel": model.covariance.kernel_name,
        "own_kernel": None if is_built_in(posterior.kernel) else _describe_own(posterior.kernel, posterior),
        "design": panel.design and describe_design(panel.design),
        "priors": {name: str(prior) for name, prior in posterior.priors.items()},
        "chosen_priors": posterior.chosen,
        "former_default": posterior.is_former,
        "settings": asdict(posterior.settings),
    }
    root = xr.Dataset(attrs={"lfpt_format": FORMAT_VERSION, "lfpt_fit": json.dumps(description)})
    groups = {"/": root} | stored_groups(posterior)
    # A posterior need not have an axis of subjects.
    groups["constant_data"] = groups["constant_data"].assign_coords(subject=panel.subjects.to_numpy())
    if panel.clusters:
        members = ("subject", "cluster_tier"), panel.clusters.member
        groups["constant_data"] = groups["constant_data"].assign(cluster_index=members)
    if panel.design:
        groups["constant_data"] = groups["constant_data"].assign(design_arrays(panel.design))
    if panel.origin:
        groups["constant_data"] = groups["constant_data"].assign(start=("subject", panel.origin.starts))
    if posterior.snapshot:
        groups["sampler_state"] = xr.Dataset({"archive": ("byte", posterior.snapshot.to_bytes())})
    return groups


def write_groups(groups: Mapping[str, xr.Dataset], path: Path) -> None:
    """Write groups by their paths. A failure leaves any earlier file as it was."""
    with (
        replacing(path) as partial,
        uninterrupted(),
        PatientFile(partial) as file,
        h5netcdf.File(file, "w", decode_vlen_strings=True) as netcdf,
    ):
        # Where there is a Dask client, `to_netcdf` would try to send the open file to it, to name a lock.
        for name, group in groups.items():
            group.dump_to_store(xr.backends.H5NetCDFStore(netcdf, name, "w"))


def read_posterior(path: Path, kernel: Any = None) -> Posterior:
    """Load a posterior, with the user's own kernel if it has one. Nothing in the file is run."""
    return read_tree(path, lambda tree: posterior_from_tree(tree, kernel))


def read_tree(path: Path, build: Callable[[xr.DataTree], Built]) -> Built:
    """Build something from a saved file's groups. Whatever is wrong with the file is a `DataError`."""
    if not path.is_file():
        raise DataError(f"Cannot read '{path}': there is no such file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            _check_version(tree.attrs.get("lfpt_format"), path)
            return build(_loaded(tree))
    except DataError:
        raise
    except (OSError, LookupError, TypeError, ValueError, RuntimeError, EOFError, BadZipFile) as error:
        raise DataError(
            f"'{path}' is not a saved lfpt fit, or it is damaged or cut short ({error})."
        ) from error


def _loaded(tree: xr.DataTree) -> xr.DataTree:
    """With no tie left to the file. Large arrays of draws are copied to the disk, a draw at a time."""
    for variable in (x for node in tree.subtree for x in node.variables.values()):
        if variable.dims[:2] == ("chain", "draw") and large_arrays.bytes_on_disk([variable.nbytes]):
            copy = large_arrays.zeros(variable.shape, variable.dtype)
            for draw in np.ndindex(variable.shape[:2]):
                copy[draw] = variable[draw].to_numpy()
                large_arrays.release(copy)
            variable.data = copy
    return tree.load()


def _check_version(found: object, path: Path) -> None:
    if not isinstance(found, int | np.integer):
        raise DataError(f"'{path}' is a netCDF file, but not one that Fit.save wrote. Try arviz.from_netcdf.")
    if found > FORMAT_VERSION:
        raise DataError(
            f"'{path}' has format version {found}, and this lfpt reads up to {FORMAT_VERSION}. Upgrade lfpt."
        )


def posterior_from_tree(tree: xr.DataTree, kernel: Any = None) -> Posterior:
    """The reverse of `saved_groups`."""
    description = json.loads(tree.attrs["lfpt_fit"])
    group, constants, statistics = (
        tree[name].to_dataset() for name in ("posterior", "constant_data", "sample_stats")
    )
    subjects = (constants if "subject" in constants.coords else group)["subject"].to_numpy()
    # Before version 7 the effects' own labels were the only record of the formulas' columns.
    names = (description.get("design") or {}).pop("columns", group.coords.get("covariate", ()))
    subjects, levels, clock = _ids(subjects), tuple(description["levels"]), Clock(**description["clock"])
    design = saved_design(description.get("design"), constants, subjects, levels, clock)
    time = constants["exact_time"].to_numpy()
    origin, state = description.get("origin"), tree.children.get("sampler_state")
    panel = Panel(
        subjects=subjects,
        levels=levels,
        notes=tuple(description["notes"]),
        columns=description["columns"],
        clock=clock,
        origin=origin and Origin(Clock(**origin), constants["start"].to_numpy()),
        missing=tuple(description.get("missing", ())),
        dialect=Dialect(**description.get("dialect", {})),
        edits=Edits.of(**description.get("edits", {})),
        grid=constants["grid"].to_numpy(),
        subject=constants["subject_index"].to_numpy(),
        level=tree["observed_data"].to_dataset()["response"].to_numpy(),
        row=constants["row" if "row" in constants else "observation"].to_numpy(),
        time=time,
        design=design,
        x=design.matrix(design.table, time) if design else np.empty((len(time), 0)),
        absorbing=tuple(description.get("absorbing", ())),
        clusters=_clusters(description.get("clusters"), constants),
    )
    # Version 1 knew one model, and did not name it.
    model = build_model(panel, **description["model"] if tree.attrs["lfpt_format"] > 1 else {})
    own, text = description.get("own_kernel"), description["kernel"]
    saved = Absent(text, own) if own else parse_kernel(text)._on(panel)
    posterior = Posterior(
        panel=panel,
        model=model.with_kernel(saved),
        priors={name: Prior.parse(text) for name, text in description["priors"].items()},
        chosen=tuple(description["chosen_priors"]),
        is_former=description.get("former_default", True),
        settings=Settings(**description["settings"]),
        draws={},
        statistics={str(name): x.to_numpy() for name, x in statistics.drop_vars("iteration").items()},
        snapshot=None if state is None else Snapshot.from_bytes(state["archive"].to_numpy()),
    )
    posterior = replace(posterior, draws={name: group[name].to_numpy() for name in posterior.quantities})
    if design and list(np.asarray(names)) != design.columns.names:
        raise ValueError("its formulas give other columns than those of its effects")
    return posterior if kernel is None else _with_kernel(posterior, kernel)


def _with_kernel(posterior: Posterior, option: Any) -> Posterior:
    model = build_model(posterior.panel, **posterior.model.keywords, kernel=option)
    kernel, saved, same = model.covariance.kernel, _describe_own(posterior.kernel, posterior), False
    if set(saved["parameters"]) == set(kernel._parameters):
        same = np.allclose(_describe_own(kernel, posterior)["first_row"], saved["first_row"], 1e-6, 1e-9)
    if not same:
        raise DataError(
            f"The fit was made with the kernel {posterior.kernel!r}, and {kernel!r} gives other values."
        )
    return replace(posterior, model=model)


def _describe_own(kernel: Kernel, posterior: Posterior) -> dict[str, Any]:
    """A kernel's parameters, and a row of the first draw's `Psi` by which to know it again."""
    if isinstance(kernel, Absent):
        return kernel.description
    values = {name: x[0, 0] for name, x in posterior.hyper.items()}
    with jax.enable_x64(True):
        row = psi_matrix(kernel, posterior.panel.grid, values)[0]
    return {"parameters": kernel._parameters, "first_row": row.tolist()}


def _ids(labels: np.ndarray) -> pd.Index:
    return pd.Index(labels, dtype=np.int64 if labels.dtype.kind == "i" else object)


def _describe_clusters(clusters: Clusters) -> dict[str, Any]:
    return {"columns": clusters.columns, "labels": [each.tolist() for each in clusters.labels]}


def _clusters(description: dict[str, Any] | None, constants: xr.Dataset) -> Clusters | None:
    if description is None:
        return None
    labels = tuple(
        _ids(np.array(each, object if isinstance(each[0], str) else np.int64))
        for each in description["labels"]
    )
    return Clusters(
        columns=tuple(description["columns"]), labels=labels, member=constants["cluster_index"].to_numpy()
    )
