"""Stokes flow by Taylor and Hood's elements, driven by pressures, moving walls and the ions."""
