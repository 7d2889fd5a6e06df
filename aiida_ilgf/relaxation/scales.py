"""The lengths by which structures are compared."""

MOVED = 0.1
"""Two structures are the same core, in the same place, if no atom differs by this many Å."""
RESOLUTION = 0.5
"""How well the position of a core is defined, in Å. It is found from whole bonds, and this is a fifth of one."""
OFF_SITE = 0.4
"""An atom has left its site if it is this many bonds from it. At half a bond it could belong to the next site."""
OUTER = 2 / 3
"""The outer shell of region 2 starts at this share of its radius. The shell then holds about half of the sources."""
