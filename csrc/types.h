/* The plain data that the binding hands to the passes. Nothing here depends on the instruction set. */
#ifndef HF_TYPES_H
#define HF_TYPES_H

#include <stddef.h>
#include <stdint.h>

/* Cases are stored in tiles of this many, whatever the vector width, so packed data can move between machines. */
#define HF_TILE 8

typedef enum { HF_OK, HF_NO_MEMORY, HF_INTERRUPTED, HF_BAD_KERNEL } hf_status;

/* `Kind` in hevfast/_native/_types.py and the constants of hevfast.h have these numbers, so add at the end. */
typedef enum { HF_MNL, HF_HEV, HF_NESTED, HF_CROSS_NESTED, HF_N_KINDS } hf_kind;

/* A choice kernel maps its inputs, the utilities and then its structural parameters, to log P. */
typedef struct {
    int32_t kind, n_alternatives, n_structural;
    const int32_t *structure; /* what these two arrays mean is up to the kernel */
    int64_t n_structure;
    const double *constants;
    int64_t n_constants;
} hf_kernel;

/* Adds coefficient * (a column, or else `constant` where column < 0) to one linear index. */
typedef struct {
    int32_t index, column;
    double constant;
} hf_term;

/* Coefficient k owns terms[first[k] .. first[k + 1]). One more, after the last, multiplies the offsets. */
typedef struct {
    int32_t n_coefficients;
    const int32_t *first;
    const hf_term *terms;
} hf_terms;

/* Cases as the passes read them. Spare lanes repeat a real case, with weight 0. */
typedef struct {
    hf_kernel kernel;
    int32_t scaled; /* whether one more index, after the kernel's inputs, multiplies the utilities */
    hf_terms terms;
    int64_t n_tiles;
    int32_t n_columns, n_slots; /* grouped data has a slot for each distinct choice of a case */
    const double *x;            /* tiles x columns x HF_TILE */
    const uint8_t *available;   /* tiles x alternatives, a bit for each lane; NULL if all are */
    const int32_t *chosen;      /* tiles x slots x HF_TILE; NULL for prediction */
    const double *weight;       /* like `chosen`; NULL for prediction */
} hf_block;

/* How a pass runs. The calling thread asks `interrupted`, if there is one, every few hundredths of a second. */
typedef struct {
    int32_t threads;
    int (*interrupted)(void *context);
    void *context;
} hf_run;

/* Sums hold the value, from order 1 the gradient, and at order 2 the Hessian's lower triangle by rows. */
static inline int64_t hf_triangle(int64_t n) { return n * (n + 1) / 2; }

static inline int64_t hf_sums_size(int64_t n, int order) {
    return 1 + (order > 0 ? n : 0) + (order > 1 ? hf_triangle(n) : 0);
}

/* One kernel, one set of coefficients. */
typedef struct {
    hf_block block;
    const double *coefficients;
    int32_t order;
    int64_t step; /* use every step-th tile: a subsample */
    double *each; /* optional, unweighted: (value, then gradient) x slots x cases */
} hf_single_job;

/* The change of the linear indices along which a prediction is differentiated. */
typedef struct {
    hf_terms terms;
    int32_t n_columns;
    const double *x; /* tiles as in the block; NULL for no derivative */
} hf_tangent;

typedef struct {
    double *probability, *response; /* cases x alternatives; `response` goes with a tangent */
    double *logsum;                 /* cases; may be NULL */
} hf_prediction;

typedef struct {
    hf_block block;
    const double *coefficients;
    hf_tangent tangent;
    hf_prediction out;
} hf_predict_job;

/* Latent classes. Tile g of `membership` holds a person in each lane, and tiles first_tile[g .. g + 1) of
   `tasks` hold their tasks. The parameters are each class's coefficients in turn, then the membership's.
   Each of those has one term. At order 2 the sums hold the Hessian of the E-step's expected log-likelihood;
   with `observed` they hold the Hessian of the log-likelihood itself. */
typedef struct {
    hf_block tasks, membership;
    const int64_t *first_tile;
    const double *coefficients; /* classes x (coefficients + 1) */
    const double *membership_coefficients;
    int32_t order, observed;
    int64_t step;
    double *each;      /* optional, unweighted: (value, then gradient) x people */
    double *posterior; /* optional: classes x people */
} hf_classes_job;

typedef enum { HF_NORMAL, HF_UNIFORM, HF_TRIANGULAR } hf_distribution;

/* Where a person's draws come from: common points shifted modulo 1, or digit by digit; a hash; or the user. */
typedef enum { HF_SHIFTED, HF_DIGITAL, HF_HASHED, HF_GIVEN } hf_draw_source;

typedef struct {
    int32_t source, n_dimensions;
    int64_t n_draws, stride;     /* the stride is n_draws, rounded up to whole tiles */
    const int32_t *distribution; /* by dimension */
    const double *points;        /* dimensions x stride in [0, 1); if given, people x dimensions x stride */
    const uint64_t *key;         /* by person; if given, the person's position in `points` */
} hf_draws;

/* Coefficient k is its mean plus the sum of loading * draw; where sign[k] is not 0, sign[k] * exp(that).
   The parameters are the means, then the loadings. A person's tasks are consecutive cases of the block. */
typedef struct {
    hf_block tasks;
    int64_t n_people, most_tasks;
    const int64_t *first_task;
    const double *person_weight;
    hf_draws draws;
    int32_t n_loadings;
    const int32_t *loaded, *dimension; /* by loading: its coefficient and its draw */
    const int32_t *sign;
    const double *means, *loadings; /* `means` ends with the offsets' multiplier */
} hf_mixture;

typedef struct {
    hf_mixture mixture;
    int32_t order;
    int64_t step;
    double *each; /* optional, unweighted: (value, then gradient) x people */
} hf_mixed_job;

typedef struct {
    hf_mixture mixture;
    int32_t conditional; /* weigh each draw by the likelihood of the person's choices */
    hf_tangent tangent;
    hf_prediction out; /* zeroed by the caller; `probability` may be NULL */
    double *moments;   /* optional, zeroed: people x coefficients x (mean, mean square) */
} hf_mixed_predict_job;

/* A kernel on row-major arrays. Every output may be NULL. */
typedef struct {
    hf_kernel kernel;
    int64_t n_cases;
    const double *utility;    /* cases x alternatives */
    const uint8_t *available; /* likewise, or NULL */
    const double *structural;
    int64_t structural_stride; /* 0 if all cases share one row */
    double *log_probability;   /* cases x alternatives */
    double *logsum;
    const int32_t *chosen;              /* for the three outputs below */
    double *value, *gradient, *hessian; /* by case, in the kernel's inputs */
} hf_arrays_job;

typedef enum { HF_EXP, HF_LOG, HF_NORMAL_QUANTILE } hf_function;

/* All that one instruction set's build offers. */
typedef struct {
    const char *name;
    hf_status (*single)(const hf_single_job *, const hf_run *, double *sums);
    hf_status (*predict)(const hf_predict_job *, const hf_run *);
    hf_status (*classes)(const hf_classes_job *, const hf_run *, double *sums);
    hf_status (*mixed)(const hf_mixed_job *, const hf_run *, double *sums);
    hf_status (*mixed_predict)(const hf_mixed_predict_job *, const hf_run *);
    hf_status (*arrays)(const hf_arrays_job *, const hf_run *);
    void (*elementwise)(int function, int64_t n, const double *x, double *out);
} hf_build;

#endif
