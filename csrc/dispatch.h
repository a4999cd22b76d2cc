/* Chooses among the builds of the kernels at run time. */
#ifndef HF_DISPATCH_H
#define HF_DISPATCH_H

#include "hevfast.h"
#include "types.h"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32) && !defined(HF_SCALAR)
#define HF_X86_BUILDS 1
#endif

extern const hf_build hf_baseline, hf_avx2, hf_avx512;

/* The builds that this processor runs, slowest first; NULL past the last. */
const hf_build *hf_supported_build(int position);

/* The build in use: the fastest, unless another was picked. */
const hf_build *hf_active_build(void);
void hf_use_build(const hf_build *build);

extern const hevfast_api hf_public_api;

const char *hf_compiler(void);

#endif
