# Give a threshold or a probability.
_target_: dqmc.studies.Tail
threshold: null
probability: null
quantity: null             # one of the task's, or largest or mean, as mean_pr; null takes the first
case: 0                    # of a conditional model: a number, or a date such as 2010-05-16
region: null               # of largest and mean, as {lat:[41,43],lon:[-9,-6]}
gradient: false            # shift the noise along the quantity's gradient
