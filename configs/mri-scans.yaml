# The pretrained mri. Name the images on the command line:
#   torchsplit fit --config mri-scans --data.init_args.folders "[PHOTOGRAPHS, SLICES]"
format: 1
model:
  net:
    class_path: torchsplit.imaging.ScanRestorer
    init_args: {modality: mri, stages: 5, filters: 48, widths: [32, 64, 96], blocks: [2, 2, 2]}
  start_from: adaptive-gray
  loss: log-mse
  optimizer: {class_path: torchsplit.training.Muon}
  learning_rate: 0.0008
  rate_factors: {schedule: 8, "prior.*": 2, "network.*": 0}
  warmup_steps: 30
data:
  class_path: torchsplit.training.SimulatedScans
  init_args: {modality: mri, phantoms: 0.06, patch_size: 64, batch_size: 2}
trainer:
  max_time: "00:00:26:00"
