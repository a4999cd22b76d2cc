/* Checks of csrc/ that need no Python, for cross-compiled and scalar builds. Exits with the number of faults. */

#include <math.h>
#include <stdio.h>
#include <string.h>

#include "dispatch.h"

enum { N = 16, J = 4, MOST = 2 * J };
static int faults, checks;
static double V[N * J];
static int32_t chosen[N];

static void expect(const char *what, double found, double wanted, double tolerance) {
    checks++;
    if (fabs(found - wanted) <= tolerance) return;
    if (faults++ < 20) printf("%s: %.17g, expected %.17g\n", what, found, wanted);
}

static void check_functions(void) {
    for (double x = -700; x < 700; x += 0.731) {
        double e, l;
        hf_active_build()->elementwise(HF_EXP, 1, &x, &e);
        hf_active_build()->elementwise(HF_LOG, 1, &e, &l);
        expect("exp", e / exp(x), 1, 5e-16);
        expect("log", l / log(e), 1, 5e-16);
    }
}

static void derive(const hevfast_model *model, const double *u, int32_t choice, double *value, double *g, double *h) {
    const hevfast_cases one = {1, u, NULL, u + J, 0};
    expect("status", hf_public_api.derivatives(model, &one, &choice, value, g, h, 1), HEVFAST_OK, 0);
}

/* At `logit` the model is MNL. At `structural` its probabilities sum to 1 and its derivatives match differences. */
static void check_kernel(const char *name, hevfast_model model, const double *logit, const double *structural) {
    const int n = J + model.n_structural;
    const double step = 1e-5;
    double as_logit[N * J], log_p[N * J];
    hf_public_api.log_probabilities(&model, &(hevfast_cases){N, V, NULL, logit, 0}, as_logit, NULL, 2);
    hf_public_api.log_probabilities(&model, &(hevfast_cases){N, V, NULL, structural, 0}, log_p, NULL, 2);
    for (int i = 0; i < N; i++) {
        double total = 0, mass = 0, u[MOST], value, up, down, g[MOST], h[MOST * MOST], g_up[MOST], g_down[MOST];
        for (int j = 0; j < J; j++) total += exp(V[i * J + j]), mass += exp(log_p[i * J + j]);
        for (int j = 0; j < J; j++) expect(name, as_logit[i * J + j], V[i * J + j] - log(total), 1e-9);
        expect(name, mass, 1, 1e-9);
        for (int k = 0; k < n; k++) u[k] = k < J ? V[i * J + k] : structural[k - J];
        derive(&model, u, chosen[i], &value, g, h);
        expect(name, value, log_p[i * J + chosen[i]], 1e-9);
        for (int k = 0; k < n; k++) {
            u[k] += step, derive(&model, u, chosen[i], &up, g_up, NULL);
            u[k] -= 2 * step, derive(&model, u, chosen[i], &down, g_down, NULL);
            u[k] += step;
            expect(name, g[k], (up - down) / (2 * step), 1e-5);
            for (int l = 0; l < n; l++) expect(name, h[k * n + l], (g_up[l] - g_down[l]) / (2 * step), 1e-4);
        }
    }
}

/* A logit with one coefficient, by hand, by the plain pass, and by the mixed pass with a deviation of 0. */
static void check_passes(void) {
    double x[N * J], weight[N], wanted[3] = {0}, plain[3], mixed[6];
    const double beta[] = {0.7, 1}, deviation = 0;
    for (int i = 0; i < N; i++) {
        double total = 0, mean = 0, square = 0;
        for (int j = 0; j < J; j++) {
            const double value = x[(i / HF_TILE * J + j) * HF_TILE + i % HF_TILE] = V[i * J + j];
            const double odds = exp(beta[0] * value);
            total += odds, mean += odds * value, square += odds * value * value;
        }
        weight[i] = 1, mean /= total;
        wanted[0] += beta[0] * V[i * J + chosen[i]] - log(total);
        wanted[1] += V[i * J + chosen[i]] - mean;
        wanted[2] -= square / total - mean * mean;
    }
    const hf_term terms[J] = {{0, 0, 0}, {1, 1, 0}, {2, 2, 0}, {3, 3, 0}};
    const int32_t first[] = {0, J, J}, zero = 0;
    const hf_block block = {.kernel = {HF_MNL, J, 0, NULL, 0, NULL, 0},
                            .corrections = -1,
                            .terms = {1, first, terms},
                            .n_tiles = N / HF_TILE,
                            .n_columns = J,
                            .n_slots = 1,
                            .x = x,
                            .chosen = chosen,
                            .weight = weight};
    const int64_t first_task[] = {0, 5, N};
    const uint64_t keys[] = {1, 2};
    const hf_draws draws = {HF_HASHED, 1, 13, 16, &zero, NULL, keys, 0};
    const hf_mixture mixture = {.tasks = block,
                                .n_people = 2,
                                .most_tasks = N,
                                .first_task = first_task,
                                .person_weight = weight,
                                .draws = draws,
                                .n_loadings = 1,
                                .loaded = &zero,
                                .dimension = &zero,
                                .sign = &zero,
                                .means = beta,
                                .loadings = &deviation};
    const hf_run run = {2, NULL, NULL};
    hf_active_build()->single(&(hf_single_job){.block = block, .coefficients = beta, .order = 2, .step = 1}, &run,
                              plain);
    hf_active_build()->mixed(&(hf_mixed_job){.mixture = mixture, .order = 2, .step = 1}, &run, mixed);
    for (int k = 0; k < 3; k++) {
        expect("plain pass", plain[k], wanted[k], 1e-11);
        expect("mixed pass", mixed[k < 2 ? k : 3], wanted[k], 1e-10);
    }
}

int main(void) {
    const double ones[] = {1, 1, 1, 1};
    for (int i = 0; i < N * J; i++) V[i] = 2.5 * sin(1.7 * i * i), chosen[i / J] = i / J * 7 % J;
    for (int position = 0; hf_supported_build(position); position++) {
        hf_use_build(hf_supported_build(position));
        check_functions();
        check_kernel("mnl", (hevfast_model){HEVFAST_MNL, J, 0, 0, NULL}, ones, ones);
        check_kernel("hev", (hevfast_model){HEVFAST_HEV, J, J, 0, NULL}, ones, (double[]){1, 1.4, 0.7, 2.1});
        check_kernel("nested", (hevfast_model){HEVFAST_NESTED, J, 2, J + 2, (int32_t[]){-1, 0, 1, 1, -1, 0}}, ones,
                     (double[]){0.8, 0.5});
        check_kernel("cross-nested",
                     (hevfast_model){HEVFAST_CROSS_NESTED, J, 4, 8, (int32_t[]){0, 0, 1, 0, 1, 1, 2, 1}},
                     (double[]){1, 1, 0.3, 0.7}, (double[]){0.5, 0.8, 0.3, 0.7});
        check_passes();
        printf("%s: %d checks, %d faults\n", hf_active_build()->name, checks, faults);
    }
    return faults > 0;
}
