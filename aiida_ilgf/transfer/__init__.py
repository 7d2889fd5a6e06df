"""Slip transfer: what a dislocation does at the interface, and at what stress."""

from aiida_ilgf.transfer.result import SlipTransfer
from aiida_ilgf.transfer.search import find_transfer
from aiida_ilgf.transfer.settings import TransferSettings

__all__ = ['SlipTransfer', 'TransferSettings', 'find_transfer']
