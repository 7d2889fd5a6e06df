"""Nodes for a dislocation: its start, each step of its relaxation, the relaxed core and its analysis."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from aiida import orm

from aiida_ilgf.data.record import RecordData

if TYPE_CHECKING:
    from ase import Atoms

    from aiida_ilgf.analysis.structure import CoreAnalysis
    from aiida_ilgf.defects.cluster import Cluster
    from aiida_ilgf.relaxation.step import Relaxed, Step


def _cluster_attributes(cluster: Cluster) -> dict[str, Any]:
    dislocation = cluster.dislocation.model_dump()  # a crack has none of these keys
    parts = [part['burgers'] for part in dislocation.get('partials', ())] or [dislocation.get('burgers') or ()]
    system = {
        'burgers': (np.sum(parts, axis=0).round(9) + 0).tolist() if len(set(map(len, parts))) == 1 else [],
        'burgers_xyz': (cluster.burgers.round(6) + 0).tolist(),
        'step': round(cluster.step, 6),
        'start': [float(value) for value in dislocation.get('center') or ()],
        'stress': list(dislocation.get('stress') or [0.0] * 6),
    }
    return {
        'system': system,
        'center': cluster.center.tolist(),
        'radii': cluster.radii.tolist(),
        'elongation': cluster.elongation.tolist(),
        'periods': cluster.periods,
        'region_sizes': np.bincount(cluster.regions, minlength=4)[1:].tolist(),
    }


class ClusterData(RecordData):
    """A dislocation in its far field, with its three regions."""

    _version = 2

    def __init__(self, cluster: Cluster, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._write({'cluster': cluster}, **_cluster_attributes(cluster))

    def get_cluster(self) -> Cluster:
        """Return the cluster."""
        return self._read('cluster')

    def get_atoms(self) -> Atoms:
        """Return its atoms."""
        return self.get_cluster().atoms


class StepData(RecordData):
    """What one evaluation added to a relaxation. A run can continue from any of its steps.

    A step names the few earlier ones that it still needs by their UUIDs. They are its ancestors anyway, and a link to
    each would cost more time than a LAMMPS job does.
    """

    _version = 3
    _save = staticmethod(np.savez)  # compression would save a tenth of the space, and take as long as a force call

    def __init__(
        self, step: Step, previous: StepData | None = None, *, with_request: bool = False, **kwargs: Any
    ) -> None:
        from aiida_ilgf.relaxation.driver import log_entry

        super().__init__(**kwargs)
        known = previous._needed() if previous else {}
        self._write(
            # The cluster has a node of its own, and so has the request unless the step was taken inside a job.
            {'step': replace(step, structures=step.structures if with_request else [], cluster=None)},
            earlier={str(index): known[index] for index in step.needs if index != step.index},
            **log_entry(step),
        )

    def _needed(self) -> dict[int, str]:
        index, earlier = self.base.attributes.get_many(['index', 'earlier'])
        return {**{int(number): uuid for number, uuid in earlier.items()}, index: self.uuid}

    def get_step(self) -> Step:
        """Return the step."""
        return self._read('step')

    def get_steps(self) -> dict[int, Step]:
        """Return this step and the earlier ones that the next one needs, by index."""
        return {index: _stored_step(uuid) for index, uuid in self._needed().items()}


@lru_cache(maxsize=1000)
def _stored_step(uuid: str) -> Step:
    return orm.load_node(uuid).get_step()


class CoreData(RecordData):
    """The last good state of a relaxation, converged or not, with the core's position (x, z) in Å."""

    _version = 3

    def __init__(
        self, relaxed: Relaxed, position: tuple[float, float], system: dict[str, Any] | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        attributes = _cluster_attributes(relaxed.cluster)
        attributes['system'] |= system or {}
        counts = ('status', 'converged', 'max_force', 'force_calls', 'surrogate_calls', 'recenterings')
        told = ('exterior_calls', 'reason', 'error', 'advice', 'noise', 'holding_force')
        attributes |= {name: getattr(relaxed, name) for name in (*counts, *told)}
        self._write({'relaxed': relaxed}, core=[float(value) for value in position], **attributes)
        self._note_moments(relaxed)

    def get_relaxed(self) -> Relaxed:
        """Return the cluster with its forces."""
        return self._read('relaxed')

    def get_cluster(self) -> Cluster:
        """Return the relaxed cluster."""
        return self.get_relaxed().cluster

    def get_atoms(self) -> Atoms:
        """Return its atoms."""
        return self.get_cluster().atoms

    def _prepare_extxyz(self, main_file_name: str = '') -> tuple[bytes, dict]:
        from aiida_ilgf.formats.cluster_files import write_extxyz

        relaxed = self.get_relaxed()
        return self._exported(lambda path: write_extxyz(path, relaxed.cluster, forces=relaxed.forces))

    def _prepare_lammps(self, main_file_name: str = '') -> tuple[bytes, dict]:
        from aiida_ilgf.formats.cluster_files import write_lammps_data

        return self._exported(lambda path: write_lammps_data(path, self.get_cluster()))

    def _prepare_xyz(self, main_file_name: str = '') -> tuple[bytes, dict]:
        from aiida_ilgf.formats.lgfcar import write_region_xyz

        cluster = self.get_cluster()
        return self._exported(lambda path: write_region_xyz(path, cluster.atoms, cluster.regions))


class CoreAnalysisData(RecordData):
    """Differential displacements, the Nye tensor, the Burgers circuit, and the positions of a core and its partials."""

    _version = 3

    def __init__(self, analysis: CoreAnalysis, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        names = ('core', 'partials', 'partial_burgers', 'nye_burgers', 'circuit_burgers')
        values = {name: np.asarray(getattr(analysis, name), dtype=float) for name in names}
        self._write(
            {'analysis': analysis},
            **(analysis.fate or {}),
            **{name: value.tolist() if np.isfinite(value).all() else None for name, value in values.items()},
        )

    def get_analysis(self) -> CoreAnalysis:
        """Return the analysis."""
        return self._read('analysis')
