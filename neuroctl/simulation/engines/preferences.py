"""Brian2's preferences, as the engines need them whatever the user's own files say."""

from typing import Any

from brian2 import prefs

_INEXACT = ("-ffast-math", "-Ofast", "-funsafe-math-optimizations", "-fsingle-precision-constant", "-march=native")
# The user keeps a say in how to find and call a compiler, and in nothing that could change a number.
_OWN_GROUPS = ("core", "core.network", "legacy", "codegen", "codegen.runtime.numpy", "codegen.generators.cpp")
_OWN_KEYS = ("devices.cpp_standalone.openmp_threads", "codegen.cpp.extra_compile_args")


def needed_preferences() -> dict[str, Any]:
    defaults = {
        f"{group}.{name}": preference.default
        for group, (keys, _) in prefs.pref_register.items()
        for name, preference in keys.items()
    }
    needed = {
        key: value for key, value in defaults.items() if key.rpartition(".")[0] in _OWN_GROUPS or key in _OWN_KEYS
    }
    flags = prefs["codegen.cpp.extra_compile_args"] or prefs["codegen.cpp.extra_compile_args_gcc"]
    exact = [flag for flag in flags if flag not in _INEXACT]
    return needed | {"codegen.cpp.extra_compile_args_gcc": [*exact, "-ffp-contract=off"]}
