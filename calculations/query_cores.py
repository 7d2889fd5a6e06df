"""List the converged cores at twins of Al, such as that of submit_study.py, with what stands behind each.

verdi run calculations/query_cores.py
"""

from aiida_ilgf.workflows.queries import cores_from, cost_of, find_cores, provenance_of

for core in find_cores(element='Al', interface='twin', plane='{111}', burgers='a/6 <112>', converged=True):
    behind, cost = provenance_of(core), cost_of(core)
    print(f'CoreData<{core.pk}> stands on GreenFunctionData<{behind.green_function.pk}>')
    for stage, jobs in behind.jobs.items():
        print(f'  {stage}: jobs', *(job.pk for job in jobs))
    print(f'  structures evaluated: {cost.own.structures} of its own, {cost.shared.structures} shared')
    for part, constants in behind.force_constants.items():
        print(f'  cores on the same {part} force constants:', *(other.pk for other in cores_from(constants)))
