% Makes QuaDRiGa channels for ccm_torch, in MATLAB or Octave with quadriga_src on the path.
% Each file holds H (UE antennas, antennas, subcarriers, snapshots, users). Read it with
%   --axes ue,antenna,subcarrier,round,trial --antenna-order pvh
% or give the folder to `python -m ccm_torch.experiments.outside`.

step_m = 3 / 3.6 * 5e-3;  % walked at 3 km/h between two reports, 5 ms apart
files = {
    % name, scenario, carrier (Hz), users, snapshots, subcarriers
    'nlos', '3GPP_38.901_UMa_NLOS', 1.275e9, 100, 1, 1
    'los', '3GPP_38.901_UMa_LOS', 1.275e9, 100, 1, 1
    'tracks', '3GPP_38.901_UMa_NLOS', 2.14e9, 48, 51, 1
    'band', '3GPP_38.901_UMa_NLOS', 2.14e9, 48, 1, 26
    'band_tracks', '3GPP_38.901_UMa_NLOS', 2.14e9, 48, 51, 26
};
bandwidth_hz = 9.36e6;  % 52 resource blocks: 13 subbands, with two subcarriers in each

for file = 1:size(files, 1)
    [name, scenario, carrier_hz, users, snapshots, subcarriers] = files{file, :};
    H = zeros(2, 32, subcarriers, snapshots, users);
    for user = 1:users
        % A layout for each user, so that they are independent.
        parameters = qd_simulation_parameters;
        parameters.center_frequency = carrier_hz;
        parameters.show_progress_bars = false;
        layout = qd_layout(parameters);
        layout.tx_position = [0; 0; 25];
        % 2 rows and 8 columns of +/-45 degree pairs, half a wavelength apart
        layout.tx_array = qd_arrayant('3gpp-3d', 2, 8, carrier_hz, 3, 0, 0.5);
        layout.rx_array = qd_arrayant('xpol');

        % Anywhere from 35 to 250 m in a sector of 120 degrees, and walking straight on.
        distance = sqrt(35^2 + rand * (250^2 - 35^2));
        azimuth = (rand - 0.5) * 2 * pi / 3;
        heading = 2 * pi * rand;
        track = qd_track('linear', (snapshots - 1) * step_m, heading);
        track.initial_position = [distance * cos(azimuth); distance * sin(azimuth); 1.5];
        if snapshots > 1
            track.positions = [cos(heading); sin(heading); 0] * (0:snapshots - 1) * step_m;
            track.calc_orientation;
        end
        track.scenario = {scenario};
        layout.rx_track = track;

        channel = layout.get_channels;
        if subcarriers == 1
            H(:, :, :, :, user) = sum(channel.coeff, 3);  % the paths add up at the carrier
        else
            offsets = ((1:subcarriers) - 0.5) / subcarriers - 0.5;  % as shares of the bandwidth
            H(:, :, :, :, user) = channel.fr(bandwidth_hz, offsets);
        end
    end
    save([name '.mat'], 'H', '-v7');
end
