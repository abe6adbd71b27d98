"""Freezes what a release promises: stores that it wrote, with their inputs, and a list of its public names.

Run it with that release installed, from outside the checkout: `python freezing.py COMMIT`. It writes
`stores-COMMIT.tar.gz` and `names-COMMIT.json` beside itself. Never remake the files of a release.
"""

import inspect
import json
import os
import shutil
import sys
import tarfile
from contextlib import nullcontext, suppress
from pathlib import Path
from unittest.mock import patch

import click
import h5py
import numpy as np
import xarray

sys.path.insert(0, str(Path(__file__).parents[1]))
import tree_oracles

import streampod
from streampod.cli.commands import commands

HOME = Path("/tmp/flow")  # where the stores' records say that their inputs lie
STORED, ALL = 16, 20  # snapshots when the stores were made, and with those that the tests append

T, Y, X = np.ogrid[:ALL, :12, :20]
U = 3 + np.cos(np.pi * X / 10 - 0.5 * T) * np.sin(np.pi * Y / 6) + 0.3 * np.cos(np.pi * Y / 4 - 1.3 * T)
V = np.sin(np.pi * X / 5 + 0.5 * T) * np.cos(np.pi * Y / 6)
WEIGHTS, MASK = 1.0 + Y[0] + 0 * X[0], X[0] != Y[0]
LATITUDES = np.linspace(-55, 55, 12)
MONTHS = 280 + np.random.default_rng(0).standard_normal((36, 3)) @ U[:3].reshape(3, -1) + np.arange(36)[:, None] / 9
MONTHS = MONTHS.reshape(36, 12, 20)
MONTHS[5, 2, 3] = np.nan

JOBS = {
    "treated": ("months.nc", {"anomaly": "monthly", "detrend": True, "gaps": "drop", "weights": "coslat"}),
    "detrended": ("u", {"detrend": True}),
    "weighted": ("uv", {"fields": ["u", "v"], "weights": "weights.npy", "mask": "mask.npy", "scale": {"v": 2}}),
    "adaptive": ("wabbit", {"center": True}),
    "analysed": ("u", {"center": True, "dt": 0.5}),
    "selected": ("u", {"select": "time=4:"}),
    "linked": ("links", {}),
    "killed-compressing": ("u", {"center": True}),
    "killed-at-the-modes": ("u", {"center": True}),
    "failed": ("spoiled", {}),
}
ERROR = 1e-6


def write_inputs(home, steps):
    for name in ("u", "uv", "wabbit", "links", "targets", "spoiled"):
        (home / name).mkdir(exist_ok=True, parents=True)
    for step in steps:
        np.save(home / f"u/u_{step}.npy", U[step])
        np.save(home / f"uv/u_{step}.npy", U[step])
        np.save(home / f"uv/v_{step}.npy", V[step])
        np.save(home / f"spoiled/u_{step}.npy", U[step] * (np.inf if step == 9 else 1))
        with h5py.File(home / f"targets/u_{step}.h5", "w") as file:
            file["u"] = U[step]
        with h5py.File(home / f"links/u_{step}.h5", "w") as file:
            file["u"] = h5py.ExternalLink(f"../targets/u_{step}.h5", "u")
        if step % 4 == 0:
            tree_oracles.write_file(home / f"wabbit/ux_{step:012d}.h5", pulse(step), time=step / 4)


def pulse(step):
    centre = np.array([0.3, 0.02 * step + 0.1])
    places = tree_oracles.graded_places([centre], 2, 3)
    return tree_oracles.sampled(
        lambda y, x: np.exp(-20 * ((y - centre[0]) ** 2 + (x - centre[1]) ** 2)), places, (4, 4)
    )


def write_static_inputs(home):
    np.save(home / "weights.npy", WEIGHTS)
    np.save(home / "mask.npy", MASK)
    dates = np.arange("2000-01", "2003-01", dtype="M8[M]").astype("M8[ns]")
    months = xarray.DataArray(MONTHS, {"time": dates, "lat": LATITUDES, "lon": 18.0 * np.arange(20)}, name="t")
    months.to_netcdf(home / "months.nc")
    members = xarray.DataArray(np.stack([U, V]), dims=("member", "time", "y", "x"), name="u")
    members.to_netcdf(home / "members.nc")


def options_of(job, home):
    inputs, options = JOBS[job]
    placed = {name: home / value if str(value).endswith(".npy") else value for name, value in options.items()}
    return home / inputs, placed | {"error": ERROR}


def numbers_of(result, job):
    """All that a user can take from a result."""
    numbers = {name: getattr(result, name) for name in ("eigenvalues", "coefficients", "times", "mean", "error_bound")}
    numbers |= {"modes": result.modes[:], "snapshot": result.snapshots[1], "rebuilt": result.reconstruction[1]}
    if job == "analysed":
        dmd, spod, mpod = result.dmd(5), result.spod(8), result.mpod(0.3)
        numbers |= {"dmd": dmd.eigenvalues, "dmd_modes": dmd.modes[:], "spod": spod.eigenvalues}
        numbers |= {"spod_mode": spod.modes[1, 0], "mpod": mpod.energies, "mpod_mode": mpod.modes[0]}
    return numbers


class Killed(BaseException):
    pass


def dying_at(folder, survivors):
    """As if the process were killed once that many files have been committed to `folder`."""
    rename, seen = os.replace, []

    def replace(source, target):
        seen.extend([target] if Path(target).parent.name == folder else [])
        if len(seen) > survivors:
            shutil.copy(source, Path(source).with_name(".0123456789abcdef.partial"))
            raise Killed
        rename(source, target)

    return patch("os.replace", replace)


def write_stores():
    write_inputs(HOME, range(STORED))
    write_static_inputs(HOME)
    for path in HOME.rglob("*.*"):
        os.utime(path, (1_700_000_000, 1_700_000_000))  # whole seconds, which an archive keeps exactly
    for job in JOBS:
        inputs, options = options_of(job, HOME)
        death = {"killed-compressing": dying_at("snapshots", 7), "killed-at-the-modes": dying_at("modes", 0)}
        eager = patch("streampod.store.segments.COMMIT_SECONDS", 0 if job in death else 3)
        with suppress(Killed, streampod.InputError), death.get(job, nullcontext()), eager:
            result = streampod.pod(inputs, HOME / f"{job}.pod", threads=1, **options)
            np.savez_compressed(HOME / f"{job}.npz", **numbers_of(result, job))
    streampod.open(HOME / "analysed.pod").projection(U[STORED:])
    with xarray.open_dataarray(HOME / "members.nc") as members:
        streampod.pod(members.isel(member=0), HOME / "lazy.pod", error=ERROR)


def parameters_of(function):
    return {
        name: [parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    }


def members_of(value):
    names = getattr(value, "__all__", None) or [name for name in dir(value) if not name.startswith("_")]
    members = {name: getattr(value, name) for name in names}
    return {name: parameters_of(member) if inspect.isroutine(member) else None for name, member in members.items()}


def public_names(folder):
    """The functions, what they return, and the command line."""
    result = streampod.pod(U, folder / "names.pod", center=True)
    spod = result.spod(8)
    returned = [result, result.modes, result.dmd(), spod, spod.modes, result.mpod(0.2), result.projection(U)]
    names = {"streampod": members_of(streampod)}
    names |= {type(value).__name__: members_of(value) for value in returned}
    reports = {"info": streampod.info(result.path), "plan": streampod.plan(U)}
    reports |= {"verify": streampod.verify(result.path, inputs=U), "settings": reports["info"]["settings"]}
    names |= {f"keys of {name}": dict.fromkeys(report) for name, report in reports.items()}
    context = click.Context(commands)
    for name in commands.list_commands(context):
        parameters = commands.get_command(context, name).get_params(context)
        flags = [flag for option in parameters if isinstance(option, click.Option) for flag in option.opts]
        names[f"streampod {name}"] = dict.fromkeys(flags)
    return names


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    write_stores()
    with tarfile.open(Path(__file__).with_name(f"stores-{sys.argv[1]}.tar.gz"), "w:gz") as archive:
        for path in sorted(HOME.iterdir()):
            archive.add(path, path.name, filter=anonymous)
    lines = [f"{json.dumps(owner)}: {json.dumps(names)}" for owner, names in public_names(HOME).items()]
    Path(__file__).with_name(f"names-{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    shutil.rmtree(HOME)
