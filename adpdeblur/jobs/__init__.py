"""Files in, files out.

`plan` checks a call and lays out its jobs, `runners` runs them, and `outputs` writes their results under the `names`
and the rules of `storage`. Each command has a module; `restore` serves both `deblur` and `semiblind`.
"""
