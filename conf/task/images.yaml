_target_: dqmc.tasks.Images
data: null                 # a folder, whose subfolders are classes; a .npy or .npz file; or a Hugging Face data set
size: null                 # a side, or [height,width]; null keeps one size of up to 64, and else is 32
channels: null             # 1 or 3; null is grey only if all images are
column: null               # which array of a .npz file, or column of a data set, has the images
classes: null              # which one has the classes; false leaves them out
label: null                # the class to sample; null draws the classes in their shares of the training
f: null                    # module.function of images (n, channels, height, width); null is the mean pixel
names: null                # of the values of f
exact: null                # their exact expectations, if known
