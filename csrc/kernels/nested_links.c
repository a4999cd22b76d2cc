/* From the nests' inputs z to their lambdas, and the chain rule back.

   A direct nest has lambda = z. Any other has lambda = base's lambda * F(t), where t is its own z, or for the
   outer nest of equation 7 its partner's z + exp(its own). */

/* The Hessian holds lambda^-4, which has to stay finite. A linked lambda stops here, and a direct one below it
   gives NaN. */
#define NESTED_LEAST_LAMBDA 1e-30

/* What is kept of each nest, by id. */
typedef struct {
    vd lambda, inverse, total;
    vd entropy;              /* of the choice within the nest: dW / dlambda */
    vd change, index_change; /* of W and of t, along a direction */
    vd lambda_change;
    vd share, slope;      /* dlambda / dbase and dlambda / dt */
    vd cross, curvature;  /* the second derivatives in (base, t) and (t, t); later, times dlogP / dlambda */
    vd gap, gap_gradient; /* equation 7: exp(z), and dlogP / dz */
} nested_scale;

typedef struct {
    vd value, density, density_slope;
} nested_distribution;

INLINE nested_distribution nested_logistic(vd t) {
    const vd small = v_exp(-v_abs(t)), upper = 1.0 / (1.0 + small), lower = small * upper;
    const vm negative = v_less(t, v_zero());
    const vd density = lower * upper;
    return (nested_distribution){v_select(negative, lower, upper), density,
                                 density * v_select(negative, upper - lower, lower - upper)};
}

/* The tail is the density times Mills' ratio, and (x + 4) times that is smooth in (x - 4) / (x + 4).
   Its relative error is below 1e-15 + 1e-16 x^2. Beyond 40 the density is 0. */
INLINE nested_distribution nested_normal(vd t) {
    static const double series[] = {
        -2.504278100072593e-09,  -2.5449689529723054e-11, 3.503396065688261e-08,  3.720435461946099e-08,
        -1.913738708205787e-07,  -3.875740664956201e-07,  6.606046000981803e-07,  2.556939661121923e-06,
        -1.5666193588407984e-06, -1.4836765810327453e-05, 1.7920658392698971e-06, 8.809348292914504e-05,
        -4.78225422485959e-06,   -0.0005792688203351963,  0.00033424446676699103, 0.004087855618711533,
        -0.00872229526111558,    -0.018900450857296344,   0.15139176231183882,    -0.4675409629984748,
        0.9704095548675995,      -1.5237709108199822,     1.8932190633084853};
    const vd x = v_min(v_set(40), v_abs(t)), inverse = 1.0 / (x + 4.0);
    const vd density = 0.3989422804014327 * v_exp(-0.5 * x * x);
    const vd tail = density * inverse * v_polynomial((x - 4.0) * inverse, series, LENGTH(series));
    const vm negative = v_less(t, v_zero());
    return (nested_distribution){v_select(negative, tail, 1.0 - tail), density, density * v_select(negative, x, -x)};
}

INLINE void nested_apply_link(const nested_nest *nest, const vd *z, vd base, nested_scale *s) {
    vd t = z[nest->id];
    if (nest->partner >= 0) {
        const vd most = v_set(100), gap = v_exp(v_min(most, t)); /* so that the gap's square is finite */
        s->gap = v_keep(v_less(t, most), gap);
        t = z[nest->partner] + gap;
    }
    const nested_distribution f = nest->link == NESTED_LOGISTIC ? nested_logistic(t) : nested_normal(t);
    const vd least = v_set(NESTED_LEAST_LAMBDA), lambda = base * f.value;
    const vm unclamped = v_less(least, lambda);
    s->lambda = v_max(least, lambda);
    s->share = v_keep(unclamped, f.value);
    s->cross = v_keep(unclamped, f.density);
    s->slope = base * s->cross;
    s->curvature = v_keep(unclamped, base * f.density_slope);
}

INLINE void nested_lambdas(const nested_plan *plan, const vd *z, nested_scale *scale) {
    scale[plan->n_nests].lambda = scale[plan->n_nests].inverse = v_set(1);
    scale[plan->n_nests].lambda_change = v_zero();
    for (const nested_nest *nest = plan->nest + 1; nest <= plan->nest + plan->n_nests; nest++) {
        nested_scale *s = scale + nest->id;
        if (nest->link != NESTED_DIRECT) nested_apply_link(nest, z, scale[nest->base].lambda, s);
        else s->lambda = v_select(v_less(z[nest->id], v_set(NESTED_LEAST_LAMBDA)), v_set(NAN), z[nest->id]);
        s->inverse = 1.0 / s->lambda;
    }
}

/* Turns the gradient in the lambdas into the gradient in z, in place. */
static void nested_link_gradient(const nested_plan *plan, nested_scale *scale, vd *gradient) {
    for (const nested_nest *nest = plan->nest + plan->n_nests; nest > plan->nest; nest--) {
        if (nest->link == NESTED_DIRECT) continue;
        nested_scale *s = scale + nest->id;
        const vd in_lambda = gradient[nest->id];
        vd in_index = in_lambda * s->slope;
        if (nest->base < plan->n_nests) gradient[nest->base] += in_lambda * s->share;
        if (nest->partner >= 0) {
            gradient[nest->partner] += in_index;
            in_index = s->gap_gradient = in_index * s->gap;
        }
        gradient[nest->id] = in_index;
        s->cross *= in_lambda;
        s->curvature *= in_lambda;
    }
}

/* The change of each lambda along a change of z. */
INLINE void nested_link_changes(const nested_plan *plan, nested_scale *scale, const vd *dz) {
    for (const nested_nest *nest = plan->nest + 1; nest <= plan->nest + plan->n_nests; nest++) {
        nested_scale *s = scale + nest->id;
        vd change = dz[nest->id];
        if (nest->link != NESTED_DIRECT) {
            if (nest->partner >= 0) change = dz[nest->partner] + s->gap * change;
            s->index_change = change;
            change = s->slope * change + s->share * scale[nest->base].lambda_change;
        }
        s->lambda_change = change;
    }
}

/* The derivative of nested_link_gradient along dz, in place. */
INLINE void nested_link_curvature(const nested_plan *plan, const nested_scale *scale, const vd *dz, vd *out) {
    for (const nested_nest *nest = plan->nest + plan->n_nests; nest > plan->nest; nest--) {
        if (nest->link == NESTED_DIRECT) continue;
        const nested_scale *s = scale + nest->id;
        const vd in_lambda = out[nest->id];
        vd in_index = in_lambda * s->slope + s->curvature * s->index_change;
        if (nest->base < plan->n_nests) {
            in_index += s->cross * scale[nest->base].lambda_change;
            out[nest->base] += in_lambda * s->share + s->cross * s->index_change;
        }
        if (nest->partner >= 0) {
            out[nest->partner] += in_index;
            in_index = in_index * s->gap + s->gap_gradient * dz[nest->id];
        }
        out[nest->id] = in_index;
    }
}
