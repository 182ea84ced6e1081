"""The build step that generates the messages, by running the CMakeLists.txt that colcon runs."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Command

NAME = "pmpsc_ros"
ROOT = Path(__file__).resolve().parents[1]
# ROS looks for executables in lib/<package>, where pip fixes no shebang, so these call their twins in bin.
FORWARDER = '#!/bin/sh\nexec "$(dirname "$(readlink -f "$0")")/../../bin/{}" "$@"\n'


class BuildInterfaces(Command):
    user_options = ()
    editable_mode = False  # setuptools sets it for `pip install -e`

    def initialize_options(self) -> None:
        pass

    def finalize_options(self) -> None:
        pass

    def run(self) -> None:
        build = self.get_finalized_command("build")
        site = Path(f"lib/python{sysconfig.get_python_version()}/site-packages")
        stage = _run_cmake(Path(build.build_temp).resolve() / "ros", site)
        for script in (stage / "lib" / NAME).iterdir():
            script.write_text(FORWARDER.format(script.name))

        # ROS opens type support by bare name, so those libraries must be in the prefix's lib.
        patterns = [
            "lib/*.so",
            f"lib/{NAME}/*",
            f"share/{NAME}/package.xml",
            f"share/ament_index/resource_index/*/{NAME}",
        ]
        patterns += [f"share/{NAME}/{folder}/*" for folder in ("msg", "launch", "config")]
        data = [path for pattern in patterns for path in stage.glob(pattern) if path.is_file()]
        for module in [*(stage / site).glob(f"{NAME}/*.so"), *(stage / site).glob(f"{NAME}/msg/*.py")]:
            if self.editable_mode:
                data.append(module)  # to site-packages, where the checkout's extend_path finds it
            else:
                target = Path(build.build_lib) / module.relative_to(stage / site)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy2(module, target)
        files = [(str(path.parent.relative_to(stage)), [str(path)]) for path in data]
        self.distribution.data_files = self.get_finalized_command("install_data").data_files = files
        if self.editable_mode:
            self.run_command("install_data")  # setuptools leaves it out of editable installs


def _run_cmake(work: Path, site: Path) -> Path:
    import ament_package

    tools = str(Path(ament_package.__file__).parents[4])  # the prefix of pip's isolated build environment
    shutil.rmtree(work, ignore_errors=True)  # its cache would name the last such environment
    options = {
        "BUILD_TESTING": "OFF",
        "CMAKE_BUILD_TYPE": "Release",
        "CMAKE_INSTALL_PREFIX": work / "stage",
        "PMPSC_MESSAGES_ONLY": "ON",
        "PYTHON_INSTALL_DIR": site,
        "Python3_EXECUTABLE": sys.executable,
    }
    configure = ["-S", ROOT, "-B", work, "-GNinja", "-Wno-dev", *(f"-D{key}={value}" for key, value in options.items())]
    for arguments in (configure, ["--build", work, "--target", "install"]):
        subprocess.run(
            ["cmake", *arguments],
            env={**os.environ, "AMENT_PREFIX_PATH": tools, "CMAKE_PREFIX_PATH": tools},
            check=True,
        )
    return work / "stage"
