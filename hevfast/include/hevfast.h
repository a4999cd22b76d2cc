/* hevfast's choice kernels, for other extensions. Compile with hevfast.get_include() on the include path;
   there is nothing to link. Include Python.h first, call hevfast_import() once with the GIL held, and then
   call the functions from any thread, with or without the GIL.

   Later versions only add to the end of hevfast_api, so code built against this header keeps working. */
#ifndef HEVFAST_H
#define HEVFAST_H

#include <stdint.h>

#define HEVFAST_API_VERSION 1

enum { HEVFAST_MNL = 0, HEVFAST_HEV = 1, HEVFAST_NESTED = 2, HEVFAST_CROSS_NESTED = 3 };

/* What the functions return. After an error, the outputs are unspecified. */
enum {
    HEVFAST_OK = 0,
    HEVFAST_NO_MEMORY = 1,
    HEVFAST_BAD_MODEL = 2, /* a malformed structure, or a structural parameter out of range */
    HEVFAST_BAD_CASE = 3   /* nothing available, a utility of NaN or +infinity, or an impossible choice */
};

/* kind                  structure                                structural parameters
   HEVFAST_MNL           none                                     none
   HEVFAST_HEV           none                                     theta for each alternative
   HEVFAST_NESTED        for each alternative and then each       lambda for each nest
                         nest, the nest that holds it, or -1
   HEVFAST_CROSS_NESTED  (alternative, nest) pairs, nest by nest  lambda for each nest, then an allocation for
                                                                  each pair whose alternative is in several */
typedef struct {
    int32_t kind, n_alternatives, n_structural;
    int32_t n_structure; /* the length of `structure` */
    const int32_t *structure;
} hevfast_model;

/* Arrays are row-major. */
typedef struct {
    int64_t n_cases;
    const double *utility;    /* cases x alternatives; -infinity also means unavailable */
    const uint8_t *available; /* cases x alternatives, or NULL if all are */
    const double *structural;
    int64_t structural_stride; /* doubles from one case's row to the next; 0 if all share one */
} hevfast_cases;

/* Any output may be NULL, and none may overlap an input. The result does not depend on `threads`. */
typedef struct {
    int32_t version;

    /* log_probability: cases x alternatives. logsum: by case, the expected maximum utility less Euler's constant. */
    int (*log_probabilities)(const hevfast_model *model, const hevfast_cases *cases, double *log_probability,
                             double *logsum, int32_t threads);

    /* The log-probability of each case's choice, and its derivatives in the n = n_alternatives + n_structural
       inputs. value: cases. gradient: cases x n. hessian: cases x n x n. */
    int (*derivatives)(const hevfast_model *model, const hevfast_cases *cases, const int32_t *chosen, double *value,
                       double *gradient, double *hessian, int32_t threads);
} hevfast_api;

#ifdef Py_PYTHON_H
/* Returns NULL, with a Python exception set, if hevfast is missing or older than this header. */
static inline const hevfast_api *hevfast_import(void) {
    PyObject *module = PyImport_ImportModule("hevfast.kernels");
    if (!module) return NULL;
    Py_DECREF(module);
    const hevfast_api *api = (const hevfast_api *)PyCapsule_Import("hevfast.kernels._C_API", 0);
    if (api && api->version < HEVFAST_API_VERSION) {
        PyErr_Format(PyExc_ImportError,
                     "This extension needs version %d of hevfast's C interface, and finds %d. "
                     "Upgrade hevfast.",
                     HEVFAST_API_VERSION, (int)api->version);
        return NULL;
    }
    return api;
}
#endif

#endif
