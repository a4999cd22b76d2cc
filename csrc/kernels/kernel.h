/* What a choice kernel provides. It sees LANES cases at once and knows nothing of data, weights or threads.

   Its inputs `u` are the utilities, -infinity where unavailable, and then its structural parameters.
   At least one alternative is available, and the chosen one is. A lane's results must not depend on the others. */
#ifndef HF_KERNEL_H
#define HF_KERNEL_H

typedef struct {
    const hf_kernel *spec;
    void *plan; /* from `prepare`; shared by the threads, so read only */
} kernel_instance;

typedef struct {
    /* Optional, once a pass: checks the spec and builds tables, in one allocation that free() releases.
       `structural` holds the part of each structural parameter that is the same for all cases. */
    hf_status (*prepare)(const hf_kernel *spec, const double *structural, void **plan);

    /* How many vectors of `state` the functions below need. */
    int64_t (*state_size)(const kernel_instance *);

    /* The rough cost of `evaluate`, in vector operations. */
    double (*cost)(const kernel_instance *);

    /* Returns log P(chosen). From order 1 it fills `gradient`, with 0 for what is unavailable.
       At order 2 it leaves in `state` what `curvature` needs. */
    vd (*evaluate)(const kernel_instance *, const vd *u, vd chosen, int order, vd *gradient, vd *state);

    /* out = Hessian of log P(chosen) times `direction`. The Hessian itself would not fit for large choice sets.
       Called many times for one `evaluate`; it may use spare room in `state`. */
    void (*curvature)(const kernel_instance *, vd *state, const vd *direction, vd *out);

    /* Fills every alternative's log P, and returns the expected maximum utility less Euler's constant. Unless it is
       NULL, `gradient` gets that logsum's derivative in each input. */
    vd (*predict)(const kernel_instance *, const vd *u, vd *log_p, vd *gradient, vd *state);

    /* Optional, after `predict` without a gradient: the derivative of every log P along `direction`. `again` says that
       it has had these cases before. Without it, or if it returns 0, the driver calls `evaluate` for each alternative.
     */
    int (*respond)(const kernel_instance *, vd *state, const vd *direction, int again, vd *out);
} kernel_methods;

INLINE vm is_available(vd utility) { return m_not(v_equal(utility, v_set(-INFINITY))); }

#endif
