/* Chooses among the builds of the kernels at run time. */
#ifndef HF_DISPATCH_H
#define HF_DISPATCH_H

#include "types.h"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32) && !defined(HF_SCALAR)
#define HF_X86_BUILDS 1
#endif

extern const hf_build hf_baseline, hf_avx2, hf_avx512;

/* The builds that this processor runs, slowest first; NULL past the last. */
const hf_build *hf_supported_build(int position);

const char *hf_compiler(void);

#endif
