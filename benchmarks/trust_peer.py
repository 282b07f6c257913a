"""PySCF at its most reliable, with its builds counted."""


def counting(mf, limit=None):
    """Count every J/K build of `mf`. One past the `limit` raises a `TimeoutError`."""
    calls, original = [], mf.get_jk

    def get_jk(*args, **kwargs):
        if len(calls) == limit:
            raise TimeoutError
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
