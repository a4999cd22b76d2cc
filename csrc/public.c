/* The functions of hevfast.h: they check a caller's arrays, and run the pass on plain arrays. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "dispatch.h"

static int count_nests(const hevfast_model *model) {
    if (model->kind != HEVFAST_CROSS_NESTED) return model->n_structural;
    return model->n_structure > 0 && model->structure[model->n_structure - 1] < model->n_structural
               ? model->structure[model->n_structure - 1] + 1
               : 0;
}

/* The range of HEV's rules. Scales that all cases share are checked when their rule is chosen. */
static int scales_are_sound(int n, const double *theta) {
    double smallest = INFINITY, largest = 0;
    for (int j = 0; j < n; j++) smallest = fmin(smallest, theta[j]), largest = fmax(largest, theta[j]);
    return smallest > 1e-30 && largest < 1e30 && largest <= 1e4 * smallest;
}

static int model_is_sound(const hevfast_model *model, const hevfast_cases *cases) {
    if (model->n_alternatives < 1 || model->n_structural < 0 || model->n_structure < 0) return 0;
    if ((int64_t)model->n_alternatives + 3 * (int64_t)model->n_structural > INT32_MAX) return 0;
    if ((model->n_structure && !model->structure) || (model->n_structural && !cases->structural)) return 0;
    if (cases->structural_stride < 0 || (model->kind == HEVFAST_HEV && model->n_structural != model->n_alternatives))
        return 0;
    if (model->kind == HEVFAST_MNL && model->n_structural) return 0;
    if (model->kind == HEVFAST_NESTED && model->n_structure != model->n_alternatives + model->n_structural) return 0;
    const int n_scales = count_nests(model);
    for (int64_t row = 0; row < (cases->structural_stride ? cases->n_cases : 1); row++)
        for (int m = 0; m < model->n_structural; m++) {
            const double value = cases->structural[row * cases->structural_stride + m];
            if (!isfinite(value) || value < (m < n_scales ? 1e-30 : 0)) return 0;
        }
    for (int64_t row = 0; model->kind == HEVFAST_HEV && cases->structural_stride && row < cases->n_cases; row++)
        if (!scales_are_sound(model->n_structural, cases->structural + row * cases->structural_stride)) return 0;
    return 1;
}

static int cases_are_sound(int n, const hevfast_cases *cases, const int32_t *chosen) {
    if (cases->n_cases < 0 || (cases->n_cases && !cases->utility)) return 0;
    for (int64_t row = 0; row < cases->n_cases; row++) {
        int found = 0;
        for (int j = 0; j < n; j++) {
            const double utility = cases->utility[row * n + j];
            if ((cases->available && !cases->available[row * n + j]) || utility == -INFINITY) continue;
            if (!isfinite(utility)) return 0;
            found |= !chosen || chosen[row] == j;
        }
        if (!found) return 0;
    }
    return 1;
}

static int run_checked(const hevfast_model *model, const hevfast_cases *cases, hf_arrays_job *job, int32_t threads) {
    if (!model || !cases || !model_is_sound(model, cases)) return HEVFAST_BAD_MODEL;
    if (!cases_are_sound(model->n_alternatives, cases, job->chosen)) return HEVFAST_BAD_CASE;
    job->kernel = (hf_kernel){
        model->kind, model->n_alternatives, model->n_structural, model->structure, model->n_structure, NULL, 0};
    static const int32_t by_case = 1;
    if (model->kind == HEVFAST_HEV)
        job->kernel.structure = &by_case, job->kernel.n_structure = cases->structural_stride != 0;
    int32_t *tree = NULL;
    if (model->kind == HEVFAST_NESTED) { /* the kernel also wants each nest's link, direct, and partner, none */
        const size_t n_nodes = (size_t)model->n_structure, n_nests = (size_t)model->n_structural;
        if (!(tree = calloc(n_nodes + 2 * n_nests, sizeof *tree))) return HEVFAST_NO_MEMORY;
        memcpy(tree, model->structure, n_nodes * sizeof *tree);
        for (size_t m = 0; m < n_nests; m++) tree[n_nodes + n_nests + m] = -1;
        job->kernel.structure = tree, job->kernel.n_structure = (int64_t)(n_nodes + 2 * n_nests);
    }
    job->n_cases = cases->n_cases, job->utility = cases->utility, job->available = cases->available;
    job->structural = cases->structural, job->structural_stride = cases->structural_stride;
    const hf_run run = {threads, NULL, NULL};
    const hf_status status = hf_active_build()->arrays(job, &run);
    free(tree);
    return status == HF_OK ? HEVFAST_OK : status == HF_NO_MEMORY ? HEVFAST_NO_MEMORY : HEVFAST_BAD_MODEL;
}

static int log_probabilities(const hevfast_model *model, const hevfast_cases *cases, double *log_probability,
                             double *logsum, int32_t threads) {
    hf_arrays_job job = {.log_probability = log_probability, .logsum = logsum};
    return run_checked(model, cases, &job, threads);
}

static int derivatives(const hevfast_model *model, const hevfast_cases *cases, const int32_t *chosen, double *value,
                       double *gradient, double *hessian, int32_t threads) {
    hf_arrays_job job = {.chosen = chosen, .value = value, .gradient = gradient, .hessian = hessian};
    return chosen ? run_checked(model, cases, &job, threads) : HEVFAST_BAD_CASE;
}

const hevfast_api hf_public_api = {HEVFAST_API_VERSION, log_probabilities, derivatives};
