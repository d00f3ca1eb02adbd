// The kernels that do not depend on the model's events, as one module.
#pragma once
#include "batch/measures.h"
#include "batch/resample.h"
#include "batch/sums.h"
#include "batch/tilt.h"
