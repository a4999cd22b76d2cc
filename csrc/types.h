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

/* The first five widen stored numbers. `Operation` in hevfast/_native/_types.py has the same order. */
typedef enum {
    HF_DOUBLES,
    HF_FLOATS,
    HF_INTS,
    HF_SHORTS,
    HF_BYTES,
    HF_MATRIX_ROWS,
    HF_PLUS,
    HF_MINUS,
    HF_TIMES,
    HF_OVER,
    HF_LEAST,
    HF_GREATEST,
    HF_EQUAL,
    HF_LOGARITHM,
    HF_EXPONENTIAL,
    HF_SQUARE_ROOT
} hf_operation;

/* Columns from `column` on, `step` apart; or else `constant`, where column < 0. */
typedef struct {
    int32_t column, step;
    double constant;
} hf_operand;

/* Makes `count` columns of a tile, from `column` on. Stored numbers start at byte `start` of the stored tile, and
   get the left constant added. A matrix starts at `matrices[start]`, and the left column names each case's row. */
typedef struct {
    int32_t operation, column, count;
    int64_t start;
    hf_operand left, right;
} hf_recipe;

/* How a block's columns follow from less data. With no recipes they are stored as they are. */
typedef struct {
    int32_t n_recipes, n_stored; /* a stored tile has the bytes of `n_stored` columns */
    const hf_recipe *recipes;
    const double *matrices;
} hf_storage;

/* Adds coefficient * value to a composite. */
typedef struct {
    int32_t coefficient, composite;
    double value;
} hf_entry;

/* A column of codes, each of which brings the entries from first_entry[table + code] up to the next code's, with
   `shift` added to their composites. A negative code brings none. If `is_set`, the column's bits are the codes. */
typedef struct {
    int32_t column, table, shift, is_set;
} hf_lookup;

/* Coefficients that differ from case to case. The terms' coefficients are then composites: each is a sum of the
   model's coefficients times traits of the case, and of the entries that the case's codes bring. So the kernel is
   differentiated once for each composite, however many coefficients share it, and a level costs nothing where it
   does not occur. */
typedef struct {
    int32_t n_coefficients; /* the model's; as in the terms, one more multiplies the offsets */
    int32_t n_plain;        /* the first composites, each of which is one coefficient and no more */
    hf_terms traits;        /* by composite, with a coefficient as each one's index; `first` is NULL for none */
    int32_t n_lookups, most_entries; /* the second, for one case */
    const hf_lookup *lookups;
    const int32_t *first_entry;
    const hf_entry *entries;
} hf_composites;

/* `Opcode` in hevfast/_native/_types.py has the same order, and hevfast/spec/_tape.py says what each does. */
typedef enum {
    HF_OP_BOX_COX, /* writes three runs of columns: the transform, and its two derivatives in the power */
    HF_OP_ADD,
    HF_OP_SUBTRACT,
    HF_OP_MULTIPLY,
    HF_OP_DIVIDE,
    HF_OP_FIRM,
    HF_OP_EXP,
    HF_OP_LOG,
    HF_OP_LOG1P,
    HF_OP_SQRT,
    HF_OP_POWER,
    HF_OP_LESS,
    HF_OP_EQUAL,
    HF_OP_SELECT,
    HF_OP_SIN,
    HF_OP_COS,
    HF_OP_FLOOR,
    HF_OP_RINT,
    HF_OP_OFFERED,    /* a copy, with 0 in the slots from `slot` on that are unavailable; unless that is -1 */
    HF_OP_DIFFERENCES /* the same for each slot but the first, less the first's */
} hf_opcode;

/* Writes `count` columns, from `column` on. An operand with a column of -2 - k is coefficient k. */
typedef struct {
    int32_t opcode, column, count, slot;
    hf_operand operands[3];
} hf_instruction;

/* The second derivatives of `count` indices, from `index` on, in two coefficients. `slot` is as for HF_OP_OFFERED. */
typedef struct {
    int32_t row, column, index, count, slot;
    hf_operand value;
} hf_second_term;

/* Non-linear terms, as further columns that are made from the block's own and from the coefficients. Their values are
   offsets among the block's terms. Their derivatives are the last terms of each coefficient, and add nothing to an
   index. So the chain rule of a linear model holds as it stands, but for the second terms. */
typedef struct {
    int32_t n_columns;   /* with the block's own; 0 if there is no program */
    int32_t first_slope; /* the derivatives' columns come last */
    int32_t end[3];      /* of the instructions for derivatives up to each order */
    int32_t n_second;
    const hf_instruction *instructions;
    const hf_second_term *second;
} hf_program;

/* Whether one more index, after the kernel's inputs, multiplies the utilities; and if so, whether it divides logsums.
 */
typedef enum { HF_UNSCALED, HF_SCALED, HF_SCALED_WITH_LOGSUMS } hf_scaling;

/* Cases as the passes read them. Spare lanes repeat a real case, with weight 0. */
typedef struct {
    hf_kernel kernel;
    int32_t scaled;      /* an hf_scaling */
    int32_t corrections; /* the first of the columns that are added to the utilities after that; or -1 */
    hf_terms terms;
    int64_t n_tiles;
    int32_t n_columns, n_slots; /* grouped data has a slot for each distinct choice of a case */
    const double *x;            /* tiles x columns x HF_TILE, or else as `storage` says */
    const uint8_t *available;   /* tiles x alternatives, a bit for each lane; NULL if all are */
    const int32_t *chosen;      /* tiles x slots x HF_TILE; NULL for prediction */
    const double *weight;       /* like `chosen`; NULL for prediction */
    hf_storage storage;
    hf_composites composites; /* classes and draws take none */
    hf_program program;
} hf_block;

static inline int hf_count_coefficients(const hf_block *block) {
    return block->composites.traits.first ? block->composites.n_coefficients : block->terms.n_coefficients;
}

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

/* What a pass leaves at order 2 in place of the Hessian. The information is the covariance of the utilities'
   variables under equal shares, plus the cross products of the variables within each other index. With it, the
   gradient's place holds the sum of the squares of each coefficient's variables. Local information takes
   the derivatives of the scaled utilities, at the coefficients, as their variables. */
typedef enum { HF_HESSIAN, HF_SCORE_PRODUCTS, HF_INFORMATION, HF_LOCAL_INFORMATION } hf_second_order;

/* One kernel, one set of coefficients. */
typedef struct {
    hf_block block;
    const double *coefficients;
    int32_t order, matrix;
    int64_t step; /* use every step-th tile: a subsample */
    double *each; /* optional, unweighted: (value, then gradient) x slots x cases */
} hf_single_job;

/* Each may be NULL. */
typedef struct {
    double *probability, *utility; /* cases x alternatives */
    double *logsum;
} hf_prediction;

typedef struct {
    hf_block block;
    const double *coefficients;
    hf_prediction out;
} hf_predict_job;

/* Weighted sums of predictions. They are laid out as groups x (1 + changes) x alternatives x (weights, then at order 1
   parameters): the probabilities and then their response to each change, under each weight, and the derivatives of
   the sum under the first weight. With `logsums`, there is one figure for each group. */
typedef struct {
    int32_t logsums, order, n_groups, n_weights;
    const int32_t *group; /* by case, spare lanes too; NULL for one group */
    const double *weight; /* weights x cases, likewise */
    int64_t n_cases;
    /* If the block's alternatives are slots, the columns from `codes` on say which each holds, or -1. Else it is -1. */
    int32_t n_alternatives, codes;
    int32_t n_changes;
    const hf_block *tangent;  /* the indices' derivative along the change; NULL for none */
    const int32_t *change_of; /* by alternative, the change of its utility alone, or -1; NULL for one of all indices */
} hf_tally;

static inline int64_t hf_tally_size(const hf_tally *tally, int64_t n_parameters) {
    const int64_t n_figures = tally->logsums ? 1 : (1 + (int64_t)tally->n_changes) * tally->n_alternatives;
    return tally->n_groups * n_figures * (tally->n_weights + tally->order * n_parameters);
}

typedef struct {
    hf_block block;
    const double *coefficients;
    hf_tally tally;
} hf_totals_job;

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
    double width;                /* of adaptive draws, which are logistic, in posterior deviations; 0 for plain ones */
} hf_draws;

/* Coefficient k is its mean plus the sum of loading * draw; where sign[k] is not 0, sign[k] * exp(that).
   Where hinge[k] is not 0, it is max(that, 0) with the sign of hinge[k], and a parabola within |hinge[k]| of 0.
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
    const double *hinge;            /* NULL if no coefficient is censored */
    /* Adaptive draws follow the posteriors under the anchor's parameters, as the trial draws measure them.
       Derivatives hold the anchor fixed. */
    hf_draws trial;
    const double *anchor_means, *anchor_loadings;
} hf_mixture;

typedef struct {
    hf_mixture mixture;
    int32_t order;
    int64_t step;
    double *each; /* optional, unweighted: sums x people */
} hf_mixed_job;

typedef struct {
    hf_mixture mixture;
    /* Optional: choices whose likelihood weighs each draw. Its draws then take the place of the mixture's. */
    const hf_mixture *evidence;
    const int64_t *source; /* optional, by person: whose draws and evidence they get, or -1 to pass them over */
    hf_prediction out;     /* zeroed by the caller; it has no utilities */
    double *moments;       /* optional, zeroed: people x coefficients x (mean, mean square) */
    const hf_tally *tally; /* optional, over the tasks; its derivatives hold the draws' weights fixed */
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
    hf_status (*totals)(const hf_totals_job *, const hf_run *, double *sums);
    hf_status (*classes)(const hf_classes_job *, const hf_run *, double *sums);
    hf_status (*mixed)(const hf_mixed_job *, const hf_run *, double *sums);
    hf_status (*mixed_predict)(const hf_mixed_predict_job *, const hf_run *, double *sums);
    hf_status (*arrays)(const hf_arrays_job *, const hf_run *);
    hf_status (*columns)(const hf_block *, int first, int count, double *out); /* count x cases */
    void (*elementwise)(int function, int64_t n, const double *x, double *out);
} hf_build;

#endif
