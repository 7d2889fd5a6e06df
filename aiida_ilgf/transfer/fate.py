"""The outcome of a plain relaxation in which the dislocation has met the interface."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from aiida_ilgf.defects.dislocation.burgers import character_of
from aiida_ilgf.defects.dislocation.description import Dislocation
from aiida_ilgf.defects.distortion import packing_distance
from aiida_ilgf.lattice.bicrystal import Bicrystal, Grains
from aiida_ilgf.lattice.indices import vector_name
from aiida_ilgf.relaxation.step import Relaxed
from aiida_ilgf.transfer.products import CLEAR, Sighting
from aiida_ilgf.transfer.result import SlipTransfer


def fate_of(core: Relaxed, bicrystal: Bicrystal) -> dict[str, Any] | None:
    """Return the ``outcome`` and the ``products`` if a lattice dislocation has been absorbed or transmitted."""
    dislocation = core.cluster.dislocation
    if bicrystal.is_perfect or not isinstance(dislocation, Dislocation) or core.status not in ('converged', 'escaped'):
        return None
    character = character_of(dislocation, bicrystal.grains)
    if character.fault or (character.above.any() and character.below.any()):
        return None  # it has never been a dislocation of one grain
    seen = Sighting.of(core.cluster, bicrystal)
    outcome = seen.outcome(final=not core.converged)
    # One that starts in the interface has no grain to come from. It is absorbed only by splitting along the interface.
    has_arrived = np.abs(dislocation.center or 0.0).flat[-1] > CLEAR * packing_distance(bicrystal)
    if outcome and (has_arrived or (outcome == 'absorbed' and len(seen.points) > 1)):
        return {'outcome': outcome, 'products': seen.products()}
    return None


def detailed(summary: Mapping[str, Any], result: SlipTransfer, grains: Grains) -> dict[str, Any]:
    """Return the stored summary of slip transfer with the Burgers vectors in indices, and the size of the regions."""

    def named(one: Mapping[str, Any], place: str) -> dict[str, Any]:
        return {**one, 'indices': vector_name(grains.axes[int(place == 'upper')], np.array(one['burgers']))}

    clusters = result.events.values()
    return {
        **summary,
        'incoming': named(summary['incoming'], summary['incoming']['grain']),
        'products': [named(product, product['place']) for product in summary['products']],
        # Regions start round, and are stretched along the partials whenever they grow.
        'regions_grew': any(cluster.elongation.any() for cluster in clusters),
        'atoms': max(len(cluster.atoms) for cluster in clusters),
    }


def product_text(product: Mapping[str, Any]) -> str:
    """Return a product in words."""
    text = 'b = [' + ', '.join(f'{value:z.2f}' for value in product['burgers']) + '] Å'
    if 'indices' in product:
        text += f' = {product["indices"]}' + ' (lower grain)' * (product['place'] == 'interface')
    if product['place'] != 'interface':
        return f'{text} on {product["glide_plane"]} of the {product["place"]} grain'
    step = 'an unknown step' if product['step'] is None else f'a step of {product["step"]:z.2f} Å'
    return f'{text} with {step}, {"glissile" if product["glide_plane"] else "sessile"} in the interface'


def fate_text(fate: Mapping[str, Any]) -> str:
    """Return an outcome with its products in words."""
    return f'{fate["outcome"]}, with the products {"; ".join(map(product_text, fate["products"]))}'
