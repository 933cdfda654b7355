"""Where petitRADTRANS looks for each kind of species. `make validate` confirms these in it."""

# molecule, the isotopologues' shares by their providers' names, whether it is the natural mix, and the path
PETITRADTRANS_NAMES = [
    ("CO", {"13C-16O": 1}, False, "CO/13C-16O/13C-16O__Emberline"),
    ("H2O", {"H2(16O)": 1}, False, "H2O/1H2-16O/1H2-16O__Emberline"),
    ("H2O", {"HD(16O)": 1}, False, "H2O/1H-2H-16O/1H-2H-16O__Emberline"),
    ("CO2", {"(16O)(12C)(18O)": 1}, False, "CO2/12C-16O-18O/12C-16O-18O__Emberline"),
    ("C2H2", {"(12C)2H2": 1}, False, "C2H2/12C2-1H2/12C2-1H2__Emberline"),
    ("CH3OH", {"(12C)H3(16O)H": 1}, False, "CH3OH/12C-1H3-16O-1H/12C-1H3-16O-1H__Emberline"),
    ("H3+", {"1H3_p": 1}, False, "H3_+/1H3_+/1H3_p__Emberline"),
    ("H2O", {"1H2-16O": 0.997, "1H2-18O": 0.002}, True, "H2O/H2-O-NatAbund/H2-O-NatAbund__Emberline"),
    ("CO", {"12C-16O": 0.3, "13C-16O": 0.7}, False, "CO/13C-16O/13C-16O__EmberlineMix"),
    ("Na", {"Na": 1}, False, "Na/Na-NatAbund/Na-NatAbund__Emberline"),
    ("Ca+", {"Ca+": 1}, False, "Ca_+/Ca-NatAbund_+/Ca-NatAbund_p__Emberline"),
]
