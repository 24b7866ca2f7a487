"""`python conda_install.py LIST FOLDER` installs a list of conda-forge's packages with py-rattler, and no conda."""

import asyncio
import sys
from pathlib import Path

import rattler


async def install(package_list: Path, folder: Path) -> None:
    lines = package_list.read_text("utf-8").splitlines()
    wanted = [rattler.MatchSpec(line, strict=False) for line in lines if line and not line.startswith("#")]
    client = rattler.Client([rattler.networking.RetryMiddleware(3)])
    machine = rattler.VirtualPackage.detect(rattler.VirtualPackageOverrides.from_env())
    packages = await rattler.solve(["conda-forge"], wanted, rattler.Gateway(client=client), virtual_packages=machine)
    await rattler.install(packages, folder.resolve(), client=client, show_progress=sys.stderr.isatty())


if __name__ == "__main__":
    try:
        asyncio.run(install(*map(Path, sys.argv[1:])))
    except Exception as error:  # py-rattler's errors have no common base
        sys.exit(f"py-rattler could not install from conda-forge: {error}")
