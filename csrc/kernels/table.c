/* The kernels, by kind. A new one needs an include and a row here, and its kind in types.h and in
   hevfast/_native/_types.py. */

#include "kernel.h"

#include "cross_nested.c"
#include "hev.c"
#include "mnl.c"
#include "nested.c"

static const kernel_methods *const kernel_table[HF_N_KINDS] = {
    [HF_MNL] = &mnl_methods,
    [HF_HEV] = &hev_methods,
    [HF_CROSS_NESTED] = &cross_nested_methods,
    [HF_NESTED] = &nested_methods,
};

/* A kernel made ready for one pass. */
typedef struct {
    const kernel_methods *methods;
    kernel_instance instance;
} open_kernel;

static hf_status kernel_open(open_kernel *kernel, const hf_kernel *spec, const double *structural) {
    *kernel = (open_kernel){NULL, {spec, NULL}};
    if (spec->kind < 0 || spec->kind >= HF_N_KINDS || spec->n_alternatives < 1) return HF_BAD_KERNEL;
    kernel->methods = kernel_table[spec->kind];
    if (!kernel->methods) return HF_BAD_KERNEL;
    return kernel->methods->prepare ? kernel->methods->prepare(spec, structural, &kernel->instance.plan) : HF_OK;
}

static void kernel_close(open_kernel *kernel) { free(kernel->instance.plan); }
