"""MODFLOW's files, read by MODFLOW's own rules and written again in the one form that FloPy reads rightly.

What a package may hold comes from FloPy's copy of MODFLOW's definitions, so no package has a parser here.
"""
