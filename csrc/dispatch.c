#include "dispatch.h"

const hf_build *hf_supported_build(int position) {
#ifdef HF_X86_BUILDS
    /* These tests also check that the operating system saves the wide registers. */
    const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const int avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
    if (position == 1 && avx2) return &hf_avx2;
    if (position == 2 && avx512) return &hf_avx512;
#endif
    return position == 0 ? &hf_baseline : NULL;
}

static const hf_build *picked;

void hf_use_build(const hf_build *build) { picked = build; }

const hf_build *hf_active_build(void) {
    if (picked) return picked;
    int position = 0;
    while (hf_supported_build(position + 1)) position++;
    return hf_supported_build(position);
}

const char *hf_compiler(void) {
#if defined(__clang__)
    return "clang " __clang_version__;
#elif defined(__GNUC__)
    return "gcc " __VERSION__;
#elif defined(_MSC_VER)
    return "msvc";
#else
    return "unknown";
#endif
}
