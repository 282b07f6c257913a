"""PySCF at its most reliable, with its builds counted."""


def counting(mf):
    """Count every J/K build of `mf`."""
    calls, original = [], mf.get_jk

    def get_jk(*args, **kwargs):
        calls.append(None)
        return original(*args, **kwargs)

    mf.get_jk = get_jk
    return calls


def newton_with_restarts(plain, **settings):
    """Its Newton solver, restarted along each instability: the solved object, and the builds."""
    calls, mf = counting(plain), plain.newton().set(max_cycle=200, **settings)
    mf.kernel()
    for _ in range(20):
        orbitals, _, stable, _ = mf.stability(return_status=True)
        if stable:
            break
        mf.kernel(orbitals, mf.mo_occ)
    return mf, len(calls)
