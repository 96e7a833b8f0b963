"""From a source to a loaded graph: here if it is one file or object, else on the cluster."""

import os

from rayrank.errors import InputError
from rayrank.files.listing import list_files
from rayrank.files.sources import in_many_files
from rayrank.pipeline.in_driver import InDriver
from rayrank.pipeline.launch import Launch
from rayrank.pipeline.loaded import Grouping, Loaded
from rayrank.pipeline.source import Drawn, Note, Source, read_problem
from rayrank.runtimes.ray.loading.part_files import check_folder


def load(
    source: Source, grouping: Grouping, launch: Launch, note: Note, parts_folder: str | None = None
) -> Loaded:
    """`parts_folder` is where the groups of a graph in many files are to write their ranks."""
    if isinstance(grouping.groups, int):
        launch.cpus_wanted = grouping.groups
    if not in_many_files(source.graph, launch.runtime):
        return InDriver(read_problem(source, note), grouping, launch)
    if source.signed_start or (isinstance(source.start, Drawn) and source.start.seed is not None):
        raise InputError("consensus and a random start need a graph in one file")
    list_files(os.fspath(source.graph))  # a wrong name should not wait for Ray to start
    if parts_folder is not None:
        parts_folder = check_folder(parts_folder)
    launch.connect()
    from rayrank.pipeline.on_cluster import OnCluster  # it imports Ray, which must be set up first

    return OnCluster(source, grouping, launch, note, parts_folder)
