"""A record as one netCDF file, and back. The format is described in docs/file-format.md."""

import json
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from lfpt.data.messages import DataError
from lfpt.data.panel import Panel
from lfpt.data.times import Clock
from lfpt.data.writing import replacing
from lfpt.models.families import Law
from lfpt.models.kernels import Matern52
from lfpt.models.specification import CURVES
from lfpt.models.structures import Structure
from lfpt.posterior.groups import stored_groups
from lfpt.posterior.record import Record, Settings

FORMAT_VERSION = 2


def write_record(record: Record, path: Path) -> None:
    """Save a record. A failure leaves any earlier file as it was."""
    panel = record.panel
    if record.terms.pieces or record.kernel != Matern52() or "trials" in panel.columns:
        raise DataError("This format cannot hold effects, trials or other kernels.")
    description = {
        "columns": panel.columns,
        "levels": panel.levels,
        "clock": asdict(panel.clock),
        "notes": panel.notes,
        "model": asdict(record.structure),
        "kernel": type(record.kernel).__name__,
        "priors": {name: str(law) for name, law in record.laws.items()},
        "chosen_priors": record.chosen,
        "settings": asdict(record.settings),
    }
    root = xr.Dataset(attrs={"lfpt_format": FORMAT_VERSION, "lfpt_fit": json.dumps(description)})
    with replacing(path) as partial:
        xr.DataTree.from_dict({"/": root} | stored_groups(record)).to_netcdf(partial, engine="h5netcdf")


def read_record(path: Path, kernel: object = None) -> Record:
    """Load a record. Nothing in the file is run."""
    if not path.is_file():
        raise DataError(f"Cannot read '{path}': there is no such file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            _check_version(tree.attrs.get("lfpt_format"), path)
            return _record(tree.load())
    except DataError:
        raise
    except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise DataError(
            f"'{path}' is not a saved lfpt fit, or it is damaged or cut short ({error})."
        ) from error


def _check_version(found: object, path: Path) -> None:
    if not isinstance(found, int | np.integer):
        raise DataError(f"'{path}' is a netCDF file, but not one that Fit.save wrote. Try arviz.from_netcdf.")
    if found > FORMAT_VERSION:
        raise DataError(
            f"'{path}' has format version {found}, and this lfpt reads up to {FORMAT_VERSION}. Upgrade lfpt."
        )


def _record(tree: xr.DataTree) -> Record:
    description = json.loads(tree.attrs["lfpt_fit"])
    posterior, constants, statistics = (
        tree[name].to_dataset() for name in ("posterior", "constant_data", "sample_stats")
    )
    subjects = posterior["subject"].to_numpy()
    panel = Panel(
        subjects=pd.Index(subjects, dtype=np.int64 if subjects.dtype.kind == "i" else object),
        levels=tuple(description["levels"]),
        notes=tuple(description["notes"]),
        columns=description["columns"],
        clock=Clock(**description["clock"]),
        grid=constants["grid"].to_numpy(),
        subject=constants["subject_index"].to_numpy(),
        level=tree["observed_data"].to_dataset()["response"].to_numpy(),
        row=constants["observation"].to_numpy(),
        time=constants["exact_time"].to_numpy(),
        design=None,
        x=np.empty((constants.sizes["observation"], 0)),
    )
    # Version 1 knew one model, and did not name it.
    structure = Structure(**description["model"]) if tree.attrs["lfpt_format"] > 1 else Structure()
    names = *description["priors"], *CURVES, *(() if structure.has_kernel else ("spline",))
    return Record(
        panel=panel,
        structure=structure,
        kernel=Matern52(),
        laws={name: Law.parse(text) for name, text in description["priors"].items()},
        chosen=tuple(description["chosen_priors"]),
        settings=Settings(**description["settings"]),
        draws={name: posterior[name].to_numpy() for name in names},
        statistics={str(name): x.to_numpy() for name, x in statistics.drop_vars("iteration").items()},
    )
