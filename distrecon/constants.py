"""Physical constants."""

PROTON_MHZ_PER_T = 42.577478
